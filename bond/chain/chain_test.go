package chain

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/p2p"
)

func TestOneValidator(t *testing.T) {
	t.Parallel()
	c := newCluster(t, t.TempDir(), time.Now().Add(10*time.Minute)) // the founder's clock was ahead
	n := c.nodes[0]
	n.open()
	genesis := n.View()
	if channel, err := genesis.Channel(); err != nil || channel.Name != "lab" || n.Head().Height != 0 || n.CaughtUp() {
		t.Fatalf("before Run: channel %+v, %v, head %+v", channel, err, n.Head())
	}
	updates := n.Watch(t.Context())
	early := make(chan error)
	go func() { early <- n.Submit(t.Context(), n.account, commitOf(1)) }()
	n.run()
	check(t, <-early)

	if !n.has(1) {
		t.Fatal("the view lacks a commitment that is final")
	}
	if found, err := genesis.ByCID(commitOf(1).Items[0].Object.CID); err != nil || len(found) != 0 {
		t.Fatalf("an older view changed: %v, %v", found, err)
	}
	if u := <-updates; u.Gap || len(u.Events) != 1 || u.Events[0].Kind != bond.Committed || u.Events[0].CID != commitOf(1).Items[0].Object.CID {
		t.Fatalf("update = %+v", u)
	}
	wantKind(t, n.Submit(t.Context(), seededKey("stranger"), commitOf(2)), fault.Refused, "is no member")
	wantKind(t, n.Submit(t.Context(), n.account, bond.Commit{Items: []bond.Item{{}}}), fault.Invalid, "needs its SHA-1")

	head := n.Head()
	tx := bond.Sign(n.ID(), n.account, bond.PostBond{Amount: 7}, head.Time, head.Height)
	check(t, n.Relay(t.Context(), tx))
	check(t, n.Relay(t.Context(), tx))
	if m, err := n.View().MemberByNode(n.peer); err != nil || m.Bond != c.genesis.Settings.ProviderBond+7 {
		t.Fatalf("after relaying twice: bond %d, %v", m.Bond, err)
	}

	c.agree(n)
	head = n.Head()
	n.stop()
	wantKind(t, n.Submit(t.Context(), n.account, commitOf(2)), fault.Unavailable, "stopping")
	n.open()
	if !reflect.DeepEqual(n.Head(), head) || !n.has(1) {
		t.Fatalf("head after a restart = %+v, want %+v", n.Head(), head)
	}
}

func TestLedgerTimeCatchesUpAtStart(t *testing.T) {
	t.Parallel()
	began := time.Now()
	c := newCluster(t, t.TempDir(), began.Add(-48*time.Hour))
	n := c.nodes[0]
	n.start()
	check(t, n.WaitHeight(within(t, emptyBlockInterval/2), 2))
	if got := n.Head().Time; got < bond.TimeOf(began) {
		t.Fatalf("ledger time is %v", got.Std())
	}
}

func TestConcurrentSubmitsShareBlocks(t *testing.T) {
	t.Parallel()
	c := grown(t, 1)
	n := c.admit(c.nodes[0], bond.RoleMember)
	n.start()
	n.submit(commitOf(-1))
	const count = 600
	before, began := n.Head().Height, time.Now()
	var wg sync.WaitGroup
	for i := range count {
		wg.Go(func() {
			if err := n.Submit(t.Context(), n.account, commitOf(i)); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	blocks := n.Head().Height - before
	t.Logf("%d transactions in %d blocks and %v", count, blocks, time.Since(began))
	if blocks > count/3 {
		t.Errorf("%d transactions took %d blocks", count, blocks)
	}
	for i := range count {
		if !n.has(i) {
			t.Fatalf("commitment %d is missing", i)
		}
	}
}

func TestConflictingSubmits(t *testing.T) {
	t.Parallel()
	c := grown(t, 2)
	most := bond.PostBond{Amount: c.genesis.Settings.InviteCredit / 3 * 2}
	results := make(chan error)
	for _, n := range c.nodes {
		go func() { results <- n.Submit(t.Context(), c.nodes[0].account, most) }()
	}
	kinds := []fault.Kind{fault.Of(<-results), fault.Of(<-results)}
	if slices.Sort(kinds); !slices.Equal(kinds, []fault.Kind{fault.None, fault.Refused}) {
		t.Fatalf("two bonds that the credit cannot both cover gave %v", kinds)
	}
	c.agree(c.nodes...)
}

func TestShutdownWithWorkInFlight(t *testing.T) {
	t.Parallel()
	c := grown(t, 2)
	var final sync.Map
	var wg sync.WaitGroup
	for w := range 16 {
		n := c.nodes[w%2]
		wg.Go(func() {
			for i := w; ; i += 16 {
				if err := n.Submit(t.Context(), n.account, commitOf(i)); err != nil {
					if fault.Of(err) != fault.Unavailable {
						t.Error(err)
					}
					return
				}
				final.Store(i, true)
			}
		})
	}
	check(t, c.nodes[1].WaitHeight(within(t, patience), c.nodes[1].Head().Height+10))
	c.nodes[0].stop()
	c.nodes[1].stop()
	wg.Wait()
	c.nodes[0].start()
	c.nodes[1].start()
	c.nodes[1].submit(commitOf(-1))
	c.agree(c.nodes...)
	for i := range final.Range {
		if !c.nodes[0].has(i.(int)) {
			t.Errorf("commitment %d was final and is lost", i)
		}
	}
}

func TestOpenRefusesOthersFiles(t *testing.T) {
	t.Parallel()
	c := grown(t, 2)
	n := c.nodes[0]
	n.submit(commitOf(1))
	if _, err := Open(n.cfg); err == nil {
		t.Fatal("a second Open of one folder succeeded")
	}
	n.stop()

	path := filepath.Join(n.dir, formatFile)
	for content, text := range map[string]string{
		"surety-ledger 2 " + n.ID().String() + "\n": "format 2",
		"surety-ledger 1 abcd\n":                    `channel "abcd"`,
	} {
		check(t, os.WriteFile(path, []byte(content), 0o600))
		_, err := Open(n.cfg)
		wantKind(t, err, fault.Invalid, text)
	}
	check(t, os.WriteFile(path, []byte("\x00\x00"), 0o600))
	n.open()
	if !n.has(1) {
		t.Fatal("a damaged format file cost the ledger")
	}
}

func TestFailedWriteStopsRun(t *testing.T) {
	t.Parallel()
	for text, sabotage := range map[string]func(*node) error{
		"leveldb: read-only": func(n *node) error { return n.disk.db.db.SetReadOnly() },
		signedFile: func(n *node) error {
			path := filepath.Join(n.cfg.KeepDir, signedFile)
			return errors.Join(os.Remove(path), os.MkdirAll(filepath.Join(path, "in the way"), 0o700))
		},
	} {
		c := grown(t, 1)
		n := c.nodes[0]
		n.submit(commitOf(1))
		c.agree(n)
		check(t, sabotage(n))
		wantKind(t, n.Submit(t.Context(), n.account, commitOf(2)), fault.Unavailable, text)
		if err := <-n.result; err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("Run returned %v, want an error with %q", err, text)
		}
	}
}

func TestTopicsRejectBadTransactions(t *testing.T) {
	id, key := bond.ChannelID{1}, seededKey("account")
	good := bond.Sign(id, key, commitOf(1), 1, 1).Bytes()
	forged := slices.Clone(good)
	forged[len(forged)-1]++
	report := bond.Report{Accused: p2p.IDOf(key), Kind: bond.BadBytes, Root: commitOf(1).Items[0].Object.CID, Block: commitOf(1).Items[0].Object.CID}
	for name, tt := range map[string]struct {
		topic string
		data  []byte
		want  p2p.Verdict
	}{
		"commitment":    {commitmentsTopic, good, p2p.Accept},
		"report":        {reportsTopic, bond.Sign(id, key, report, 1, 1).Bytes(), p2p.Accept},
		"other":         {ledgerTopic, bond.Sign(id, key, bond.Ready{}, 1, 1).Bytes(), p2p.Accept},
		"wrong topic":   {ledgerTopic, good, p2p.Reject},
		"forged":        {commitmentsTopic, forged, p2p.Reject},
		"cut short":     {commitmentsTopic, good[:80], p2p.Reject},
		"other channel": {commitmentsTopic, bond.Sign(bond.ChannelID{2}, key, commitOf(1), 1, 1).Bytes(), p2p.Reject},
	} {
		if got := (&Chain{id: id}).judge(tt.topic, tt.data); got != tt.want {
			t.Errorf("%s: verdict %v, want %v", name, got, tt.want)
		}
	}
}

func TestSlowWatcherLearnsOfTheGap(t *testing.T) {
	var w watchers
	ctx, cancel := context.WithCancel(t.Context())
	ch := w.add(ctx)
	for h := range bond.Height(watchQueue + 10) {
		w.send(Update{Height: h})
	}
	for h := range bond.Height(watchQueue) {
		if u := <-ch; u.Height != h || u.Gap != (h == watchQueue-1) {
			t.Fatalf("update %d = %+v", h, u)
		}
	}
	w.send(Update{})
	w.send(Update{})
	if first, second := <-ch, <-ch; !first.Gap || second.Gap {
		t.Fatalf("after the gap: %+v, %+v", first, second)
	}
	cancel()
	if _, open := <-ch; open {
		t.Fatal("the channel is still open")
	}
}
