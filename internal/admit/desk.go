package admit

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/p2p"
)

const (
	// A token names this many providers, with this many addresses each.
	tokenProviders = 4
	tokenAddrs     = 8
	// ledgerLag is how long a desk waits for the block that made an invite, and
	// so how long every stranger waits for its answer.
	ledgerLag = 3 * time.Second
)

// Desk is a member's side of admission to one channel.
type Desk struct {
	Host        *p2p.Host
	Net         *p2p.Channel
	Ledger      *chain.Chain
	Genesis     bond.Genesis
	Account     ed25519.PrivateKey
	AutoApprove bool
	Guest       *Guest
	// Vouches says whether this node has nothing against a waiting provider.
	Vouches func(bond.Member) bool
	// Gateway returns the URL of this node's gateway on the channel, if it has
	// one, and whether the operator chose that.
	Gateway func() (url string, chosen bool)
	Clock   func() time.Time
	Log     *slog.Logger
}

// Run answers those who knock, and does a provider's part in forming the
// active set, until ctx ends.
func (d *Desk) Run(ctx context.Context) error {
	var answering sync.RWMutex
	d.Net.HandleOpen(joinProtocol, func(s network.Stream) {
		defer s.Close()
		answering.RLock()
		defer answering.RUnlock()
		if ctx.Err() == nil {
			d.answer(ctx, s)
		}
	})
	d.serveAsProvider(ctx)
	answering.Lock()
	defer answering.Unlock()
	return nil
}

// Invite puts a one-time key on the ledger, and returns its token. With no
// credit given, the invite carries the channel's invite-credit.
func (d *Desk) Invite(ctx context.Context, role bond.Role, denied bond.Permission, credit *bond.Credit, expires time.Time) (Token, error) {
	channel, err := d.Ledger.View().Channel()
	if err != nil {
		return Token{}, err
	}
	if credit == nil {
		credit = &channel.Settings.InviteCredit
	}
	t := Token{Channel: channel.ID}
	_, _ = rand.Read(t.Seed[:]) // never fails
	invite := bond.Invite{Key: bond.AccountOf(t.key()), Role: role, Denied: denied, Credit: *credit, Expires: bond.TimeOf(expires)}
	if err := d.Ledger.Submit(ctx, d.Account, invite); err != nil {
		return Token{}, err
	}
	point, err := d.Ledger.Checkpoint()
	if err != nil {
		return Token{}, err
	}
	t.Height, t.Checkpoint = point.Height, point.Hash
	contacts, err := d.contacts()
	for _, c := range contacts[:min(len(contacts), tokenProviders)] {
		t.Providers = append(t.Providers, Contact{c.Node, c.Addrs[:min(len(c.Addrs), tokenAddrs)]})
	}
	return t, err
}

// contacts returns the active providers: first one that is known to take calls, if any, and then those that are up.
func (d *Desk) contacts() ([]Contact, error) {
	active, err := d.Ledger.View().Active()
	var self, open, up, rest []Contact
	for _, m := range active {
		switch {
		case m.Node == d.Host.ID():
			m.Addrs = Addrs(d.Host)
			self = append(self, ContactOf(m))
		case d.Host.Dialled(m.Node):
			open = append(open, ContactOf(m))
		case d.Host.Connected(m.Node):
			up = append(up, ContactOf(m))
		default:
			rest = append(rest, ContactOf(m))
		}
	}
	if !d.Host.Called() {
		self, open = open, self
	}
	return slices.Concat(self, open, up, rest), err
}

func (d *Desk) answer(ctx context.Context, s network.Stream) {
	ctx, cancel := context.WithTimeout(ctx, joinTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	reply, err := d.letIn(ctx, s)
	if err != nil {
		d.Log.Info("turned a node away", "peer", s.Conn().RemotePeer(), "err", err)
	}
	reply.Err = fault.ToWire(err)
	_ = codec.Write(s, reply) // the newcomer notices, and knocks again
}

func (d *Desk) letIn(ctx context.Context, s network.Stream) (welcome, error) {
	_ = s.SetReadDeadline(time.Now().Add(knockTimeout))
	k, err := codec.Read[knock](s, maxKnock)
	if err != nil {
		return welcome{}, err
	}
	newcomer := s.Conn().RemotePeer()
	lag, cancel := context.WithTimeout(ctx, ledgerLag)
	defer cancel()
	if !d.recognizes(lag, k, newcomer) {
		return welcome{}, errStranger
	}
	joined, err := d.check(k, newcomer)
	if err != nil {
		return welcome{}, err
	}
	// Last, so that a spent invite cannot be used to find the height.
	if d.Ledger.WaitHeight(lag, k.Height) != nil {
		return welcome{}, errBehind
	}
	if k.visits() {
		d.Guest.admit(newcomer)
	} else if !joined {
		head := d.Ledger.Head()
		if err := codec.Write(s, welcome{Time: head.Time, Height: head.Height}); err != nil {
			return welcome{}, err
		}
		_ = s.SetReadDeadline(time.Now().Add(knockTimeout))
		raw, err := codec.Read[[]byte](s, bond.MaxTxSize+8)
		if err != nil {
			return welcome{}, err
		}
		tx, err := bond.ParseTx(d.Ledger.ID(), raw)
		if err != nil {
			return welcome{}, err
		}
		if !k.announces(tx, newcomer) {
			return welcome{}, fault.Invalid.Errorf("the transaction is not the one that this node knocked for")
		}
		if err := d.Ledger.Relay(ctx, tx); fault.Of(err) == fault.Unavailable && k.Claim != nil && k.Claim.Account == d.Genesis.Owner {
			return welcome{}, fmt.Errorf("%w; if its validators are lost for good, use `surety channel recover --from`", err)
		} else if err != nil {
			return welcome{}, err
		}
	}
	contacts, err := d.contacts()
	return welcome{Genesis: &d.Genesis, Height: d.Ledger.Head().Height, Providers: contacts, Recovery: d.Ledger.Recovery()}, err
}

func (k knock) announces(tx bond.Tx, newcomer peer.ID) bool {
	switch a := tx.Action().(type) {
	case bond.Join:
		return k.Claim == nil && a.Invite == k.Invite && a.Node.Node == newcomer
	case bond.Recover:
		return k.Claim != nil && tx.Signer() == k.Claim.Account && a.Node.Node == newcomer
	}
	return false
}

// check reports whether a node that the desk recognizes has joined already, as
// after a join whose answer was lost, or else why its knock is of no use.
func (d *Desk) check(k knock, newcomer peer.ID) (joined bool, err error) {
	const advice = "ask the channel's owner for a new one"
	view := d.Ledger.View()
	member, stranger := view.MemberByNode(newcomer)
	if k.Claim != nil {
		if k.Visit && k.Claim.Account != d.Genesis.Owner {
			return false, fault.Refused.Errorf("only the owner of the channel can recover it")
		}
		return stranger == nil && member.Account == k.Claim.Account, nil
	}
	switch invite, err := view.Invitation(k.Invite); {
	case err != nil:
		return false, err
	case stranger == nil && invite.UsedBy == member.Account:
		return true, nil
	case invite.Used:
		return false, fault.Refused.Errorf("the invite was used already; %s", advice)
	case d.Clock().After(invite.Expires.Std()): // ledger time may be a minute behind
		return false, fault.Refused.Errorf("the invite expired at %s; %s", invite.Expires.Std().UTC().Format(time.RFC3339), advice)
	}
	return false, nil
}
