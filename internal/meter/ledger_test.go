package meter

import (
	"context"
	"crypto/ed25519"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/wait"
)

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newKey() ed25519.PrivateKey {
	_, key, _ := ed25519.GenerateKey(nil)
	return key
}

// state is a bond.Store.
type state map[string][]byte

func (s state) Get(key []byte) ([]byte, error) { return s[string(key)], nil }
func (s state) Set(key, value []byte) error    { s[string(key)] = value; return nil }
func (s state) Delete(key []byte) error        { delete(s, string(key)); return nil }

func (s state) Scan(prefix, from []byte, fn func(key, value []byte) bool) error {
	for _, k := range slices.Sorted(maps.Keys(s)) {
		if strings.HasPrefix(k, string(prefix)) && k >= string(prefix)+string(from) && !fn([]byte(k), s[k]) {
			break
		}
	}
	return nil
}

// testLedger runs the real rules, with a block for each transaction. Its owner
// is the one provider, and reads as any account does.
type testLedger struct {
	t     *testing.T
	id    bond.ChannelID
	key   ed25519.PrivateKey
	owner bond.Account

	mu     sync.Mutex
	state  state
	height bond.Height
	halted bool
	bills  int
	news   bond.Action // shows only after a Sync
}

func newLedger(t *testing.T, allowance, price uint64, credit bond.Credit) *testLedger {
	l := &testLedger{t: t, key: newKey(), state: state{}}
	l.owner = bond.AccountOf(l.key)
	_, public, _ := crypto.GenerateEd25519Key(nil)
	node, _ := peer.IDFromPublicKey(public)
	g := bond.Genesis{
		Version: bond.Version, Name: "test", Time: bond.TimeOf(time.Now()), Owner: l.owner, Node: node,
		Validator: bond.ValidatorKey(bond.AccountOf(newKey())), Settings: bond.DefaultSettings(),
	}
	g.Settings.Prices.Allowance, g.Settings.Prices.Download = allowance, bond.Credit(price)
	ok(t, bond.Init(l.state, g))
	l.id = g.ID()
	l.do(bond.PostBond{Amount: l.credit() - credit})
	return l
}

func (l *testLedger) Head() chain.Head {
	l.mu.Lock()
	defer l.mu.Unlock()
	return chain.Head{Height: l.height}
}

func (l *testLedger) View() bond.View {
	l.mu.Lock()
	defer l.mu.Unlock()
	return bond.NewView(l.state)
}

func (l *testLedger) Sync(context.Context) {
	if news := l.news; news != nil {
		l.news = nil
		l.do(news)
	}
}

func (l *testLedger) Submit(ctx context.Context, key ed25519.PrivateKey, a bond.Action) error {
	l.mu.Lock()
	if l.halted {
		l.mu.Unlock()
		_ = wait.Sleep(ctx, 20*time.Second)
		return fault.Unavailable
	}
	defer l.mu.Unlock()
	next, now := maps.Clone(l.state), bond.TimeOf(time.Now())
	if _, err := bond.Apply(next, bond.Block{Height: l.height + 1, Time: now}, bond.Sign(l.id, key, a, now, l.height)); err != nil {
		return err
	}
	if _, isBill := a.(bond.Bill); isBill {
		l.bills++
	}
	l.state, l.height = next, l.height+1
	return nil
}

func (l *testLedger) halt(halted bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.halted = halted
}

func (l *testLedger) do(a bond.Action) {
	l.t.Helper()
	ok(l.t, l.Submit(l.t.Context(), l.key, a))
}

func (l *testLedger) credit() bond.Credit {
	m, err := l.View().Member(l.owner)
	ok(l.t, err)
	return m.Credit
}

// settlesAt lets a minute pass, and checks the balance and how many bills there have been.
func (l *testLedger) settlesAt(credit bond.Credit, bills int) {
	l.t.Helper()
	time.Sleep(time.Minute)
	synctest.Wait() // for the round of bills that is due at this instant
	got := l.credit()
	l.mu.Lock()
	defer l.mu.Unlock()
	if got != credit || l.bills != bills {
		l.t.Fatalf("the balance is %d after %d bills, want %d after %d", got, l.bills, credit, bills)
	}
}
