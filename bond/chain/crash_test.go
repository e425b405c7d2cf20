package chain

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"testing"
	"time"
)

const victimDir = "SURETY_TEST_VICTIM_DIR"

// TestVictim is the process that TestKill kills. It prints the number of each
// commitment once it is final.
func TestVictim(t *testing.T) {
	dir := os.Getenv(victimDir)
	if dir == "" {
		t.Skip("runs only as a child of TestKill")
	}
	n := newCluster(t, dir, time.Unix(1e9, 0)).nodes[0]
	n.start()
	for i := 0; i < 10_000 && !t.Failed(); i++ {
		if !n.has(i) {
			n.submit(commitOf(i))
			fmt.Println("final", i)
		}
	}
}

func TestKill(t *testing.T) {
	t.Parallel()
	dir, random := t.TempDir(), rand.New(rand.NewPCG(1, 2))
	n := newCluster(t, dir, time.Unix(1e9, 0)).nodes[0]
	last := -1
	for round := range 12 {
		victim := exec.CommandContext(within(t, patience), os.Args[0], "-test.run=^TestVictim$")
		victim.Env = append(os.Environ(), victimDir+"="+dir, "TMPDIR="+t.TempDir())
		victim.Stderr = os.Stderr
		out, err := victim.StdoutPipe()
		check(t, err)
		check(t, victim.Start())
		goal := last + 1 + random.IntN(5)
		for lines := bufio.NewScanner(out); lines.Scan(); {
			if _, err := fmt.Sscanf(lines.Text(), "final %d", &last); err != nil {
				t.Log(lines.Text())
			} else if last >= goal {
				// The delay spreads the kills over the steps of a block.
				time.AfterFunc(time.Duration(random.Int64N(int64(10*time.Millisecond))), func() { _ = victim.Process.Kill() })
			}
		}
		if err := victim.Wait(); last < goal || victim.ProcessState.Exited() {
			t.Fatalf("round %d: the node got to commitment %d and ended with %v", round, last, err)
		}
		n.open()
		for i := range last + 1 {
			if !n.has(i) {
				t.Fatalf("round %d: commitment %d was final and is lost", round, i)
			}
		}
		n.stop()
	}
}

func TestTornLog(t *testing.T) {
	t.Parallel()
	c := grown(t, 1)
	n := c.nodes[0]
	for i, tail := range []string{"\x01", "\x01\x02\x03\x04\x00\x00\x00\x40 and too little after it"} {
		n.submit(commitOf(i))
		n.stop()
		log, err := os.ReadFile(walPath(n.cfg.Dir))
		check(t, err)
		check(t, os.WriteFile(walPath(n.cfg.Dir), append(log, tail...), 0o600))
		n.start()
	}
	n.submit(commitOf(2))
	c.agree(n)
	n.stop()
	check(t, os.Remove(walPath(n.cfg.Dir)))
	n.start()
	n.submit(commitOf(3))
}
