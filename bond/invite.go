package bond

import (
	"crypto/ed25519"
	"time"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/sign"
)

const (
	joinPurpose sign.Purpose = "join/1"

	// ledgerLag allows for an expiry that was set by the wall clock, which
	// runs up to a minute ahead of an idle ledger, and for clocks that are off.
	ledgerLag = 5 * time.Minute
)

// Invite lets whoever holds the private half of Key join once, and be issued
// Credit. Only the owner signs it. It expires by ledger time alone, at most
// the unbond period ahead, so that the providers it names are still bonded.
type Invite struct {
	Key     [32]byte   `cbor:"1,keyasint"`
	Role    Role       `cbor:"2,keyasint"`
	Credit  Credit     `cbor:"3,keyasint"`
	Expires Time       `cbor:"4,keyasint"`
	Denied  Permission `cbor:"5,keyasint,omitempty"`
}

func (a Invite) check() error {
	switch {
	case a.Role != RoleMember && a.Role != RoleProvider && a.Role != RoleDistributor:
		return fault.Invalid.Errorf("%.80q is no role: use member, provider or distributor", a.Role)
	case a.Key == [32]byte{}:
		return fault.Invalid.Errorf("the invite has no key")
	case a.Credit > maxCredit:
		return fault.Invalid.Errorf("an invite carries at most %d credit, not %d", maxCredit, a.Credit)
	case a.Expires <= 0 || a.Expires > maxTime:
		return fault.Invalid.Errorf("the invite's expiry %d is out of range", a.Expires)
	}
	return a.Denied.check()
}

func (a Invite) apply(l *ledger, signer Member) error {
	if err := l.ownerOnly(signer, "invite"); err != nil {
		return err
	}
	s := l.channel.Settings
	_, exists := get[Invitation](l.state, keyInvites.id(a.Key))
	switch {
	case exists:
		return fault.Refused.Errorf("there is an invite with this key already")
	case a.Expires <= l.block.Time:
		return fault.Refused.Errorf("the invite would expire at %s, and the ledger's time is %s: check this machine's clock", a.Expires.text(), l.block.Time.text())
	case a.Expires > l.block.Time.add(s.UnbondPeriod+ledgerLag):
		return fault.Refused.Errorf("an invite must expire within the unbond-period (%s) of the ledger's time, %s", formatDuration(s.UnbondPeriod), l.block.Time.text())
	case a.Credit < s.bondOf(a.Role):
		return fault.Refused.Errorf("a %s's invite must carry the %s-bond of %d, not %d: raise its credit", a.Role, a.Role, s.bondOf(a.Role), a.Credit)
	}
	if err := a.Denied.deniable(a.Role); err != nil {
		return err
	}
	put(l, keyInvites.id(a.Key), Invitation{Role: a.Role, Credit: a.Credit, Expires: a.Expires, Denied: a.Denied})
	return nil
}

// Join makes its signer a member. A provider's or distributor's bond is posted
// from the invite's credit, and a provider starts as a candidate.
type Join struct {
	Invite [32]byte    `cbor:"1,keyasint"`
	Proof  []byte      `cbor:"2,keyasint"`
	Node   NodeBinding `cbor:"3,keyasint"`
}

// NewJoin signs with the invite's key for one account and node, so that those
// who relay the Join cannot take the invite for themselves.
func NewJoin(channel ChannelID, invite ed25519.PrivateKey, account Account, node NodeBinding) Join {
	return Join{publicKey(invite), joinPurpose.Sign(invite, channel[:], node.claim(account)), node}
}

func (a Join) check() error {
	if len(a.Proof) != ed25519.SignatureSize {
		return fault.Invalid.Errorf("the join lacks the invite's signature")
	}
	return a.Node.check()
}

func (a Join) apply(l *ledger, signer Member) error {
	invitation, err := l.redeem(a, signer.Account)
	if err != nil {
		return err
	}
	m, known := get[Member](l.state, keyMembers.id(signer.Account))
	if known && m.State != StateRemoved {
		return fault.Refused.Errorf("account %s is a member of channel %q already: to move it to a new node, use `surety join --recover`", m.Account, l.channel.Name)
	}
	m.Account, m.Role, m.Denied = signer.Account, invitation.Role, invitation.Denied
	if err := l.bind(&m, a.Node.Node, a.Node.Validator); err != nil {
		return err
	}
	if err := l.issue(&m, invitation.Credit); err != nil {
		return err
	}
	if err := l.post(&m, l.channel.Settings.bondOf(m.Role)); err != nil {
		return err
	}
	if m.Role == RoleProvider {
		l.setState(&m, StateCandidate)
	} else {
		l.setState(&m, StateMember)
	}
	l.emit(Event{Kind: Joined, Account: m.Account, Node: m.Node})
	if !known {
		m.Bag, m.Cap = l.newBag(MemberBag, firstBagName, m.Account, DefaultReplicas), l.channel.Settings.DownloadCap
	}
	l.keep(m)
	return nil
}

// redeem checks a's proofs and uses up its invite.
func (l *ledger) redeem(a Join, account Account) (Invitation, error) {
	in, ok := get[Invitation](l.state, keyInvites.id(a.Invite))
	switch {
	case !ok:
		return in, fault.Refused.Errorf("channel %q has no such invite: ask its owner for a new one", l.channel.Name)
	case in.Used:
		return in, fault.Refused.Errorf("the invite has been used: ask the channel's owner for a new one")
	case l.block.Time >= in.Expires:
		return in, fault.Refused.Errorf("the invite expired at %s: ask the channel's owner for a new one", in.Expires.text())
	case !joinPurpose.Verify(a.Invite[:], l.channel.ID[:], a.Node.claim(account), a.Proof):
		return in, fault.Invalid.Errorf("the invite's key did not sign for account %s and node %s", account, a.Node.Node)
	}
	in.Used, in.UsedBy = true, account
	put(l, keyInvites.id(a.Invite), in)
	return in, a.Node.Verify(l.channel.ID, account)
}
