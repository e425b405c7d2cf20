package bond

import "github.com/surety-store/surety/internal/fault"

// Action is what a transaction does: a value of one of the types Invite, Join,
// Recover, Remove, Set, Issue, PostBond, WithdrawBond, Announce, Ready,
// Approve, Commit, Accept, Delete, Release, Report, Permit and RegisterFeed.
type Action interface {
	kind() actionKind
	// check enforces the limits that need no state, with fault.Invalid.
	check() error
	// apply runs the action for signer, a current member. For a Join from
	// outside the channel only signer.Account is set. Writes made before an
	// error are dropped.
	apply(l *ledger, signer Member) error
}

// actionKind is an action's number in the encoding.
type actionKind uint8

const (
	kindInvite       actionKind = 1
	kindJoin         actionKind = 2
	kindRecover      actionKind = 3
	kindSet          actionKind = 4
	kindIssue        actionKind = 5
	kindPostBond     actionKind = 6
	kindWithdrawBond actionKind = 7
	kindAnnounce     actionKind = 8
	kindReady        actionKind = 9
	kindApprove      actionKind = 10
	kindRemove       actionKind = 11
	kindCommit       actionKind = 12
	kindAccept       actionKind = 13
	kindDelete       actionKind = 14
	kindRelease      actionKind = 15
	kindReport       actionKind = 16
	kindPermit       actionKind = 17
	kindRegisterFeed actionKind = 18
)

func (Invite) kind() actionKind       { return kindInvite }
func (Join) kind() actionKind         { return kindJoin }
func (Recover) kind() actionKind      { return kindRecover }
func (Set) kind() actionKind          { return kindSet }
func (Issue) kind() actionKind        { return kindIssue }
func (PostBond) kind() actionKind     { return kindPostBond }
func (WithdrawBond) kind() actionKind { return kindWithdrawBond }
func (Announce) kind() actionKind     { return kindAnnounce }
func (Ready) kind() actionKind        { return kindReady }
func (Approve) kind() actionKind      { return kindApprove }
func (Remove) kind() actionKind       { return kindRemove }
func (Commit) kind() actionKind       { return kindCommit }
func (Accept) kind() actionKind       { return kindAccept }
func (Delete) kind() actionKind       { return kindDelete }
func (Release) kind() actionKind      { return kindRelease }
func (Report) kind() actionKind       { return kindReport }
func (Permit) kind() actionKind       { return kindPermit }
func (RegisterFeed) kind() actionKind { return kindRegisterFeed }

func decodeAction(kind actionKind, data []byte) (Action, error) {
	switch kind {
	case kindInvite:
		return decodeCanonical[Invite](data)
	case kindJoin:
		return decodeCanonical[Join](data)
	case kindRecover:
		return decodeCanonical[Recover](data)
	case kindSet:
		return decodeCanonical[Set](data)
	case kindIssue:
		return decodeCanonical[Issue](data)
	case kindPostBond:
		return decodeCanonical[PostBond](data)
	case kindWithdrawBond:
		return decodeCanonical[WithdrawBond](data)
	case kindAnnounce:
		return decodeCanonical[Announce](data)
	case kindReady:
		return decodeCanonical[Ready](data)
	case kindApprove:
		return decodeCanonical[Approve](data)
	case kindRemove:
		return decodeCanonical[Remove](data)
	case kindCommit:
		return decodeCanonical[Commit](data)
	case kindAccept:
		return decodeCanonical[Accept](data)
	case kindDelete:
		return decodeCanonical[Delete](data)
	case kindRelease:
		return decodeCanonical[Release](data)
	case kindReport:
		return decodeCanonical[Report](data)
	case kindPermit:
		return decodeCanonical[Permit](data)
	case kindRegisterFeed:
		return decodeCanonical[RegisterFeed](data)
	}
	return nil, fault.Invalid.Errorf("action %d is unknown to this program", kind)
}
