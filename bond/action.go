package bond

import "github.com/surety-store/surety/internal/fault"

// Action is what a transaction does: a value of one of this package's types
// that docs/ledger.md lists as actions.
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

func (Invite) kind() actionKind             { return 1 }
func (Join) kind() actionKind               { return 2 }
func (Recover) kind() actionKind            { return 3 }
func (Set) kind() actionKind                { return 4 }
func (Issue) kind() actionKind              { return 5 }
func (PostBond) kind() actionKind           { return 6 }
func (WithdrawBond) kind() actionKind       { return 7 }
func (Announce) kind() actionKind           { return 8 }
func (Ready) kind() actionKind              { return 9 }
func (Approve) kind() actionKind            { return 10 }
func (Remove) kind() actionKind             { return 11 }
func (Commit) kind() actionKind             { return 12 }
func (Accept) kind() actionKind             { return 13 }
func (Delete) kind() actionKind             { return 14 }
func (Release) kind() actionKind            { return 15 }
func (Report) kind() actionKind             { return 16 }
func (Permit) kind() actionKind             { return 17 }
func (RegisterFeed) kind() actionKind       { return 18 }
func (ResetUpload) kind() actionKind        { return 19 }
func (Disclaim) kind() actionKind           { return 20 }
func (Shed) kind() actionKind               { return 21 }
func (Move) kind() actionKind               { return 22 }
func (CreateBag) kind() actionKind          { return 23 }
func (UpdateBag) kind() actionKind          { return 24 }
func (TakeBag) kind() actionKind            { return 25 }
func (DeleteBag) kind() actionKind          { return 26 }
func (SetPolicy) kind() actionKind          { return 27 }
func (Assign) kind() actionKind             { return 28 }
func (Rebalance) kind() actionKind          { return 29 }
func (CreateBucket) kind() actionKind       { return 30 }
func (InviteOperator) kind() actionKind     { return 31 }
func (AcceptBucket) kind() actionKind       { return 32 }
func (VacateBucket) kind() actionKind       { return 33 }
func (UpdateBucket) kind() actionKind       { return 34 }
func (DeleteBucket) kind() actionKind       { return 35 }
func (SetFull) kind() actionKind            { return 36 }
func (Drain) kind() actionKind              { return 37 }
func (Leave) kind() actionKind              { return 38 }
func (Retract) kind() actionKind            { return 39 }
func (Appoint) kind() actionKind            { return 40 }
func (BlockUploads) kind() actionKind       { return 41 }
func (Suspend) kind() actionKind            { return 42 }
func (Reinstate) kind() actionKind          { return 43 }
func (Slash) kind() actionKind              { return 44 }
func (RegisterPeer) kind() actionKind       { return 45 }
func (UnregisterPeer) kind() actionKind     { return 46 }
func (Publish) kind() actionKind            { return 47 }
func (Unpublish) kind() actionKind          { return 48 }
func (CreateFamily) kind() actionKind       { return 49 }
func (UpdateFamily) kind() actionKind       { return 50 }
func (DeleteFamily) kind() actionKind       { return 51 }
func (CreateFamilyBucket) kind() actionKind { return 52 }
func (UpdateFamilyBucket) kind() actionKind { return 53 }
func (DeleteFamilyBucket) kind() actionKind { return 54 }
func (InviteDistributor) kind() actionKind  { return 55 }
func (AcceptFamilyBucket) kind() actionKind { return 56 }
func (RemoveOperator) kind() actionKind     { return 57 }
func (DescribeOperator) kind() actionKind   { return 58 }
func (Serve) kind() actionKind              { return 59 }
func (SetOutlet) kind() actionKind          { return 60 }
func (SetShares) kind() actionKind          { return 61 }
func (FollowShares) kind() actionKind       { return 62 }
func (Distribute) kind() actionKind         { return 63 }
func (Vote) kind() actionKind               { return 64 }
func (SetUploadRate) kind() actionKind      { return 65 }
func (Reject) kind() actionKind             { return 66 }
func (SetToken) kind() actionKind           { return 67 }
func (Bill) kind() actionKind               { return 68 }
func (SetCap) kind() actionKind             { return 69 }
func (Blacklist) kind() actionKind          { return 70 }
func (Decline) kind() actionKind            { return 71 }

// decoders has the decoder of each action, under its kind.
var decoders = tabulate(
	decoderOf[Invite](),
	decoderOf[Join](),
	decoderOf[Recover](),
	decoderOf[Set](),
	decoderOf[Issue](),
	decoderOf[PostBond](),
	decoderOf[WithdrawBond](),
	decoderOf[Announce](),
	decoderOf[Ready](),
	decoderOf[Approve](),
	decoderOf[Remove](),
	decoderOf[Commit](),
	decoderOf[Accept](),
	decoderOf[Delete](),
	decoderOf[Release](),
	decoderOf[Report](),
	decoderOf[Permit](),
	decoderOf[RegisterFeed](),
	decoderOf[ResetUpload](),
	decoderOf[Disclaim](),
	decoderOf[Shed](),
	decoderOf[Move](),
	decoderOf[CreateBag](),
	decoderOf[UpdateBag](),
	decoderOf[TakeBag](),
	decoderOf[DeleteBag](),
	decoderOf[SetPolicy](),
	decoderOf[Assign](),
	decoderOf[Rebalance](),
	decoderOf[CreateBucket](),
	decoderOf[InviteOperator](),
	decoderOf[AcceptBucket](),
	decoderOf[VacateBucket](),
	decoderOf[UpdateBucket](),
	decoderOf[DeleteBucket](),
	decoderOf[SetFull](),
	decoderOf[Drain](),
	decoderOf[Leave](),
	decoderOf[Retract](),
	decoderOf[Appoint](),
	decoderOf[BlockUploads](),
	decoderOf[Suspend](),
	decoderOf[Reinstate](),
	decoderOf[Slash](),
	decoderOf[RegisterPeer](),
	decoderOf[UnregisterPeer](),
	decoderOf[Publish](),
	decoderOf[Unpublish](),
	decoderOf[CreateFamily](),
	decoderOf[UpdateFamily](),
	decoderOf[DeleteFamily](),
	decoderOf[CreateFamilyBucket](),
	decoderOf[UpdateFamilyBucket](),
	decoderOf[DeleteFamilyBucket](),
	decoderOf[InviteDistributor](),
	decoderOf[AcceptFamilyBucket](),
	decoderOf[RemoveOperator](),
	decoderOf[DescribeOperator](),
	decoderOf[Serve](),
	decoderOf[SetOutlet](),
	decoderOf[SetShares](),
	decoderOf[FollowShares](),
	decoderOf[Distribute](),
	decoderOf[Vote](),
	decoderOf[SetUploadRate](),
	decoderOf[Reject](),
	decoderOf[SetToken](),
	decoderOf[Bill](),
	decoderOf[SetCap](),
	decoderOf[Blacklist](),
	decoderOf[Decline](),
)

type decoder struct {
	kind   actionKind
	decode func([]byte) (Action, error)
}

func decoderOf[A Action]() decoder {
	var zero A
	return decoder{zero.kind(), func(data []byte) (Action, error) { return decodeCanonical[A](data) }}
}

func tabulate(all ...decoder) map[actionKind]decoder {
	table := map[actionKind]decoder{}
	for _, d := range all {
		table[d.kind] = d
	}
	return table
}

func decodeAction(kind actionKind, data []byte) (Action, error) {
	d, ok := decoders[kind]
	if !ok {
		return nil, fault.Invalid.Errorf("action %d is unknown to this program", kind)
	}
	return d.decode(data)
}
