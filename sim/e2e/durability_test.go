package e2e

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/proc"
)

// kept is a file that a put has acknowledged.
type kept struct {
	client.File
	content []byte
}

func (k kept) pathOn(n *proc.Node) string {
	return filepath.Join(n.Home, "sha1", k.SHA1[:2], k.SHA1[2:4], k.SHA1[4:6], k.SHA1)
}

func (k kept) wholeOn(n *proc.Node) bool {
	got, err := os.ReadFile(k.pathOn(n))
	return err == nil && bytes.Equal(got, k.content)
}

func (k kept) holders(among []*proc.Node) []*proc.Node {
	return slices.DeleteFunc(slices.Clone(among), func(n *proc.Node) bool { return !k.wholeOn(n) })
}

// putOne puts seeded bytes: mostly a few thousand, and now and then some blocks.
func putOne(ctx context.Context, n *proc.Node, seed int, args ...string) (kept, error) {
	k := kept{content: make([]byte, 1000+seed%4000)}
	if seed%50 == 7 {
		k.content = make([]byte, 3*mib)
	}
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(k.content)
	path := filepath.Join(filepath.Dir(n.Home), fmt.Sprint("file-", seed))
	err := os.WriteFile(path, k.content, 0o600)
	if err == nil {
		k.File, err = proc.JSON[client.File](ctx, n, append([]string{"put", path}, args...)...)
	}
	return k, err
}

func putSome(t *testing.T, n *proc.Node, from, count int) []kept {
	t.Helper()
	files := make([]kept, count)
	var g errgroup.Group
	g.SetLimit(8)
	for i := range files {
		g.Go(func() (err error) {
			files[i], err = putOne(t.Context(), n, from+i)
			return err
		})
	}
	ok(t, g.Wait())
	return files
}

// poll is eventually for a condition that starts a process.
func poll(t *testing.T, what string, cond func() bool) {
	t.Helper()
	eventually(t, what, func() bool {
		met := cond()
		if !met {
			time.Sleep(100 * time.Millisecond)
		}
		return met
	})
}

// awaitCopies waits until the channel is well, and each file is on exactly so many disks.
func awaitCopies(t *testing.T, asker *proc.Node, files []kept, providers []*proc.Node, want int) {
	t.Helper()
	var last client.Health
	defer func() {
		if t.Failed() {
			t.Logf("health: %+v", last)
			for _, k := range files {
				var on []string
				for _, n := range k.holders(providers) {
					on = append(on, n.ID)
				}
				if len(on) != want {
					t.Logf("%s is on the disks of %v; the ledger has %s", k.CID, on, asker.Run(t.Context(), nil, "stat", k.URI).Stdout)
				}
			}
		}
	}()
	poll(t, "every file has its copies", func() bool {
		last = result[client.Health](t, asker, "health")
		return last.Healthy && !slices.ContainsFunc(files, func(k kept) bool { return len(k.holders(providers)) != want })
	})
}

func recordOf(t *testing.T, asker, n *proc.Node) client.Member {
	t.Helper()
	members := result[[]client.Member](t, asker, "members")
	return members[slices.IndexFunc(members, func(m client.Member) bool { return m.Node == n.ID })]
}

func awaitState(t *testing.T, asker, n *proc.Node, state string) {
	t.Helper()
	poll(t, "a provider is "+state, func() bool { return recordOf(t, asker, n).State == state })
}

func except(nodes []*proc.Node, n *proc.Node) []*proc.Node {
	return slices.DeleteFunc(slices.Clone(nodes), func(other *proc.Node) bool { return other == n })
}

func TestTwoOfFiveProvidersAreDestroyed(t *testing.T) {
	t.Parallel()
	providers, members := newChannel(t, 5, 1)
	user := members[0]
	files := putSome(t, user, 0, 20)
	awaitCopies(t, user, files, providers, 3)
	for _, k := range files {
		must(t, user, "rm", "--local", k.URI)
	}
	must(t, providers[0], "channel", "set", "offline-grace", "4s")

	for round := range 2 {
		lost := files[0].holders(providers)[0]
		lost.Kill()
		ok(t, os.RemoveAll(lost.Home))
		providers = except(providers, lost)
		if h := result[client.Health](t, user, "health"); round == 0 && recordOf(t, user, lost).State == "active" {
			if len(h.Short) != len(files) || h.Short[0].Copies != 2 || !strings.Contains(h.Short[0].Remedy, "does not answer") {
				t.Errorf("health with a holder gone: %+v", h)
			}
		}
		awaitState(t, user, lost, "suspended")
	}
	awaitCopies(t, user, files, providers, 3)
	must(t, user, "health", "--check")
	for _, p := range providers {
		if v := result[client.Verification](t, p, "verify"); v.Checked != len(files) {
			t.Errorf("a provider verified %d files", v.Checked)
		}
	}
	for _, k := range files {
		if must(t, user, "cat", k.URI) != string(k.content) {
			t.Fatalf("%s came back with other bytes", k.URI)
		}
	}
}

func TestProviderCatchesUp(t *testing.T) {
	t.Parallel()
	providers, members := newChannel(t, 3, 1)
	user, away := members[0], providers[2]
	old := putSome(t, user, 0, 50)
	awaitCopies(t, user, old, providers, 3)

	ok(t, away.Stop())
	fresh := putSome(t, user, 50, 100)
	var g errgroup.Group
	g.SetLimit(8)
	for _, k := range old {
		g.Go(func() error {
			_, err := proc.JSON[client.Removal](t.Context(), user, "rm", k.URI)
			return err
		})
	}
	ok(t, g.Wait())
	fails(t, user, 4, "100 of the channel's objects are short", "health", "--check")
	must(t, providers[0], "channel", "set", "offline-grace", "2s")
	awaitState(t, user, away, "suspended")
	must(t, providers[0], "channel", "set", "offline-grace", "1h")

	ok(t, away.Start(t.Context()))
	awaitState(t, user, away, "active")
	awaitCopies(t, user, fresh, providers, 3)
	awaitCopies(t, user, old, providers, 0)
}

func TestRotIsHealedAndDiscardingSuspends(t *testing.T) {
	t.Parallel()
	providers, user := []*proc.Node{newHome(t), newHome(t), newHome(t)}, newNode(t)
	owner, honest, careless := providers[0], providers[1], providers[2]
	for _, p := range providers {
		setConfig(t, p, "scrub-rate = '1GiB'\n") // a short pass keeps the rest after it at its least
		ok(t, p.Start(t.Context()))
	}
	must(t, owner, "channel", "create", "lab")
	ok(t, owner.Admit(t.Context(), honest, "provider"))
	ok(t, owner.Admit(t.Context(), careless, "provider"))
	ok(t, owner.Admit(t.Context(), user, "member"))
	files := putSome(t, user, 0, 200)
	awaitCopies(t, user, files, providers, 3)
	bond := recordOf(t, user, honest).Bond
	must(t, owner, "channel", "set", "audit-interval", "1s")

	rotten := []kept{files[7], files[120]}
	for _, k := range rotten {
		flip(t, k.pathOn(honest), len(k.content)/2)
	}
	discarding, stop := context.WithCancel(t.Context())
	var discarder sync.WaitGroup
	defer discarder.Wait()
	defer stop()
	discarder.Go(func() {
		for ; discarding.Err() == nil; time.Sleep(50 * time.Millisecond) {
			for _, k := range files {
				_ = os.Remove(k.pathOn(careless))
			}
		}
	})
	awaitState(t, user, careless, "suspended")
	stop()
	discarder.Wait()

	// Nothing is asked of the honest one: its scrub, or an audit, finds the rot.
	eventually(t, "the rot is healed", func() bool { return rotten[0].wholeOn(honest) && rotten[1].wholeOn(honest) })
	awaitState(t, user, careless, "active")
	awaitCopies(t, user, files, providers, 3)
	for _, p := range providers {
		if m := recordOf(t, user, p); m.Bond != bond || m.State != "active" {
			t.Errorf("a provider ends as %+v", m)
		}
	}
	if log := must(t, user, "members", "log", "--json"); strings.Count(log, `"suspended"`) != 1 || !strings.Contains(log, "missing-data") {
		t.Errorf("the sanctions are %s", log)
	}
}

func TestReassigningUnderWritesAndKills(t *testing.T) {
	t.Parallel()
	providers, members := newChannel(t, 5, 1)
	lead, user := providers[0], members[0]
	bags := []string{"a", "b"}
	for _, bag := range bags {
		must(t, user, "bag", "create", bag)
	}
	var (
		mu           sync.Mutex
		files        []kept
		failed       []int // seeds
		moves, kills int
		work         sync.WaitGroup
	)
	ctx, stop := context.WithCancel(t.Context())
	defer work.Wait()
	defer stop()
	// A failure acknowledges nothing, so it is no error. The last steps run to their
	// end: what an interrupted one had submitted could take effect at any later time.
	repeat := func(step func(i int) (count func())) {
		work.Go(func() {
			for i := 0; ctx.Err() == nil; i++ {
				count := step(i)
				mu.Lock()
				count()
				mu.Unlock()
			}
		})
	}
	for w, bag := range bags {
		repeat(func(i int) func() {
			k, err := putOne(t.Context(), user, 2*i+w, "--bag", bag)
			return func() {
				if err == nil {
					files = append(files, k)
				} else {
					failed = append(failed, 2*i+w)
				}
			}
		})
	}
	random := rand.New(rand.NewPCG(1, 2))
	repeat(func(i int) func() {
		args := []string{"bag", "assign", bags[i%2]}
		for _, bucket := range random.Perm(5)[:3] {
			args = append(args, fmt.Sprint(bucket+1))
		}
		done := lead.Run(t.Context(), nil, args...).Code == 0
		return func() {
			if done {
				moves++
			}
		}
	})
	victims := rand.New(rand.NewPCG(3, 4))
	for enough := false; !enough; kills++ {
		mu.Lock()
		before := len(files)
		enough = len(files) >= 40 && moves >= 15 && kills >= 5
		mu.Unlock()
		victim := providers[victims.IntN(len(providers))]
		victim.Kill()
		ok(t, victim.Start(t.Context()))
		eventually(t, "writes go on", func() bool {
			mu.Lock()
			defer mu.Unlock()
			return len(files) > before+2
		})
	}
	stop()
	work.Wait()
	// A failed put may have left its object pending, and the remedy is to repeat it.
	for _, seed := range failed {
		k, err := putOne(t.Context(), user, seed, "--bag", bags[seed%2])
		ok(t, err)
		files = append(files, k)
	}
	awaitCopies(t, user, files, providers, 3)
	user.Kill()
	for _, k := range files {
		if must(t, lead, "cat", k.URI) != string(k.content) {
			t.Fatalf("%s came back with other bytes", k.URI)
		}
	}
	t.Logf("%d files, %d reassignments, %d kills", len(files), moves, kills)
}

func TestFullProviderGivesUpItsBag(t *testing.T) {
	t.Parallel()
	providers, members := newChannel(t, 2, 1)
	owner, small, user := providers[0], providers[1], members[0]
	ok(t, small.Stop())
	ok(t, os.WriteFile(filepath.Join(small.Home, "config.toml"), []byte("quota = \"2MB\"\n"), 0o600))
	ok(t, small.Start(t.Context()))
	must(t, user, "bag", "create", "one", "--replicas", "1")
	must(t, owner, "bag", "assign", "one", "1")
	large, err := putOne(t.Context(), user, 7, "--bag", "one")
	ok(t, err)

	must(t, owner, "bag", "assign", "one", "2")
	poll(t, "it says that it is full", func() bool { return recordOf(t, user, small).Full })
	if bag := result[client.Bag](t, user, "bag", "show", "one"); !slices.Equal(bag.Holders, []string{owner.ID}) || !large.wholeOn(owner) {
		t.Errorf("the bag ends as %+v", bag)
	}

	ok(t, owner.Stop())
	poll(t, "the holder is missed", func() bool { return result[client.Status](t, user, "status").Channels[0].Reachable == 1 })
	fails(t, user, 5, "may be the only one", "rm", "--local", large.URI)
	ok(t, owner.Start(t.Context()))
	must(t, user, "rm", large.URI)
	poll(t, "it has room again", func() bool { return !recordOf(t, user, small).Full })
}
