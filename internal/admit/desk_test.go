package admit

import (
	"context"
	"crypto/ed25519"
	"errors"
	"log/slog"
	"math"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/p2p"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newKey() ed25519.PrivateKey {
	_, key, _ := ed25519.GenerateKey(nil) // never fails
	return key
}

func newNewcomer(t *testing.T) Newcomer {
	t.Helper()
	n := Newcomer{Account: newKey(), Node: newKey(), Validator: newKey()}
	var err error
	n.Host, err = p2p.NewHost(p2p.Config{Key: n.Node, Listen: []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")}})
	check(t, err)
	t.Cleanup(func() { _ = n.Host.Close() })
	return n
}

// alone is the roster of a founder.
type alone peer.ID

func (a alone) IsMember(p peer.ID) bool { return p == peer.ID(a) }
func (a alone) Hubs() []peer.AddrInfo   { return []peer.AddrInfo{{ID: peer.ID(a)}} }
func (alone) Changed() <-chan struct{}  { return nil }

// newDesk returns the running desk of a new channel's founder.
func newDesk(t *testing.T) *Desk {
	t.Helper()
	n := newNewcomer(t)
	g := bond.Genesis{
		Version: bond.Version, Name: "lab", Time: bond.TimeOf(time.Now()), Settings: bond.DefaultSettings(),
		Owner: bond.AccountOf(n.Account), Node: n.Host.ID(), Validator: bond.ValidatorKey(bond.AccountOf(n.Validator)),
	}
	ledger, err := chain.Open(chain.Config{Dir: t.TempDir(), KeepDir: t.TempDir(), Genesis: g, Founding: true, Node: n.Node, Validator: n.Validator})
	check(t, err)
	net, err := n.Host.Channel(p2p.ChannelConfig{ID: g.ID().String(), Dir: t.TempDir(), Roster: alone(g.Node)})
	check(t, err)
	d := &Desk{Host: n.Host, Net: net, Ledger: ledger, Genesis: g, Account: n.Account, Guest: new(Guest), Clock: time.Now, Log: slog.New(slog.DiscardHandler)}
	var running sync.WaitGroup
	running.Go(func() { _ = net.Run(t.Context()) })
	running.Go(func() { _ = ledger.Run(t.Context(), net) })
	running.Go(func() { _ = d.Run(t.Context()) })
	t.Cleanup(func() {
		running.Wait()
		check(t, errors.Join(ledger.Close(), net.Close()))
	})
	// The desk announces its addresses once it serves.
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for {
		height := ledger.Head().Height
		if me, err := ledger.View().MemberByNode(g.Node); err == nil && len(me.Addrs) > 0 {
			return d
		}
		check(t, ledger.WaitHeight(ctx, height+1))
	}
}

func contactAt(h *p2p.Host) Contact { return ContactOf(bond.Member{Node: h.ID(), Addrs: Addrs(h)}) }

func TestStrangersAllHearTheSame(t *testing.T) {
	t.Parallel()
	d, n := newDesk(t), newNewcomer(t)
	token, err := d.Invite(t.Context(), bond.RoleMember, 0, nil, time.Now().Add(time.Hour))
	check(t, err)
	from, to := n.Host.ID(), d.Host.ID()
	own, forged := newClaim(n.Account, from, to), claim{Account: d.Genesis.Owner}
	var knocks sync.WaitGroup
	for name, k := range map[string]knock{
		"a low height":                {Height: 1},
		"a great height":              {Height: math.MaxInt32},
		"an invite of its own":        Token{}.knock(from, to),
		"an invite's public half":     {Invite: bond.AccountOf(token.key())},
		"another node's proof":        token.knock(to, to),
		"its own account":             {Claim: &own},
		"the owner's account":         {Claim: &forged},
		"a visit":                     {Claim: &own, Visit: true},
		"a visit in the owner's name": {Claim: &forged, Visit: true},
	} {
		knocks.Go(func() {
			began := time.Now()
			s, err := n.Host.Knock(t.Context(), d.Genesis.ID().String(), contactAt(d.Host).AddrInfo(), joinProtocol)
			if err != nil {
				t.Error(err)
				return
			}
			defer s.Close()
			w, _ := exchange(s, k)
			if took := time.Since(began); took < ledgerLag || w.Err != fault.ToWire(errStranger) || w.Height != 0 || w.Time != 0 || w.Genesis != nil {
				t.Errorf("%s gets %+v after %s", name, w, took)
			}
		})
	}
	knocks.Wait()
	if d.Guest.Is(from) {
		t.Error("the stranger is a guest")
	}
}

func TestJoinAtAProviderThatLags(t *testing.T) {
	t.Parallel()
	d, n := newDesk(t), newNewcomer(t)
	token := Token{Channel: d.Genesis.ID(), Height: d.Ledger.Head().Height + 1, Providers: []Contact{contactAt(d.Host)}}
	_, err := n.Join(t.Context(), token)
	if fault.Of(err) != fault.Unavailable || !strings.Contains(err.Error(), "try the same token again") || strings.Contains(err.Error(), WebSocketAdvice) {
		t.Fatalf("before the provider has the invite: %v", err)
	}
	check(t, d.Ledger.Submit(t.Context(), d.Account, bond.Invite{Key: bond.AccountOf(token.key()), Role: bond.RoleMember, Expires: bond.TimeOf(time.Now().Add(time.Hour))}))
	_, err = n.Join(t.Context(), token)
	check(t, err)

	// The spent invite is refused whatever height comes with it.
	token.Height = math.MaxInt32
	if _, err := newNewcomer(t).Join(t.Context(), token); fault.Of(err) != fault.Refused {
		t.Fatalf("with a spent invite: %v", err)
	}
}

func TestJoinWithNoConnectionAdvisesWebSockets(t *testing.T) {
	t.Parallel()
	n, nowhere := newNewcomer(t), Contact{Node: p2p.IDOf(newKey())}
	_, join := n.Join(t.Context(), Token{Providers: []Contact{nowhere}})
	for _, err := range []error{join, n.Recover(t.Context(), nowhere.AddrInfo(), nil)} {
		if fault.Of(err) != fault.Unavailable || !strings.Contains(err.Error(), WebSocketAdvice) {
			t.Errorf("got %v", err)
		}
	}
}
