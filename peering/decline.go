package peering

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"os"
	"path/filepath"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

// causesDir has a file for each object that was found to contain something listed,
// with the entry's names. So this node knows without the bytes when to want it again.
// One that is lost costs another try at the object.
const causesDir = "blacklisted"

func (s *Service) causePath(root cid.Cid) string {
	return filepath.Join(s.dir, causesDir, root.String())
}

// noteCause remembers the entry that refusal is for, unless the object's own names tell.
func (s *Service) noteCause(c bond.Commitment, refusal error) error {
	entry := listed(refusal)
	if entry == nil || s.lists.now().own.checkObject(c.Object) != nil {
		return nil
	}
	if err := os.MkdirAll(filepath.Join(s.dir, causesDir), 0o700); err != nil {
		return err
	}
	return os.WriteFile(s.causePath(c.Object.CID), codec.Encode(entry.Content), 0o600)
}

func (s *Service) cause(root cid.Cid) (cause bond.Content) {
	if data, err := os.ReadFile(s.causePath(root)); err == nil {
		cause, _ = codec.Decode[bond.Content](data) // a torn one is no cause
	}
	return cause
}

// forgetCauses drops the causes that are off the lists, or whose objects have left the channel.
func (s *Service) forgetCauses() {
	files, _ := os.ReadDir(filepath.Join(s.dir, causesDir)) // most nodes have none
	for _, file := range files {
		root, err := cid.Decode(file.Name())
		if err != nil {
			continue
		}
		all, err := s.ledger.View().ByCID(root)
		if lists, cause := s.lists.now(), s.cause(root); err == nil && (len(all) == 0 || cmp.Or(lists.own.has(cause), lists.channel.has(cause)) == nil) {
			_ = os.Remove(s.causePath(root)) // one that stays does no harm
		}
	}
}

// barring returns a list's refusal of a committed object or of any part of it,
// as far as this node knows by itself.
func (s *Service) barring(ctx context.Context, list *blacklist, c bond.Commitment) error {
	if refusal := list.checkObject(c.Object); refusal != nil || list.empty() {
		return refusal
	}
	found, err := list.screen(ctx, s.store, c.Object.CID)
	if errors.Is(err, fault.NotFound) {
		return list.has(s.cause(c.Object.CID))
	}
	return cmp.Or(err, found.Touches(c.Object.CID))
}

// admitUpload turns down an object that is known to be on one of this node's lists.
func (s *Service) admitUpload(ctx context.Context, c bond.Commitment) error {
	lists := s.lists.now()
	err := cmp.Or(s.barring(ctx, lists.own, c), s.barring(ctx, lists.channel, c))
	if entry := listed(err); entry != nil {
		return s.turnDown(ctx, c, entry)
	}
	return err
}

// turnDown drops what has arrived of an object, and returns the refusal. For an
// entry of this node's own list, the ledger has by then named a stand-in.
func (s *Service) turnDown(ctx context.Context, c bond.Commitment, entry *ListedError) error {
	err := errors.Join(s.noteCause(c, entry), s.store.Abandon(c.Object.CID, s.channel))
	if entry.List == s.account {
		err = errors.Join(err, s.ledger.Submit(ctx, s.key, bond.Decline{Serials: []bond.Serial{c.Serial}}))
	}
	if err != nil {
		s.duties.postpone(c.Object.CID, err)
	}
	return entry
}

// LastCopies returns the objects that this provider's own list touches, and of
// which no other node has a whole copy to give.
func (s *Service) LastCopies(ctx context.Context) (last []bond.Commitment, err error) {
	kept := func(v bond.View, from bond.Serial) iter.Seq2[bond.Commitment, error] { return v.KeptBy(s.self, from) }
	seen := map[cid.Cid]bool{} // an object may lie in several bags
	err = s.eachPage(ctx, kept, func(bags *bagCache, page []bond.Commitment) error {
		for _, c := range page {
			if seen[c.Object.CID] || listed(s.barring(ctx, s.lists.now().own, c)) == nil {
				continue
			}
			seen[c.Object.CID] = true
			_, holders, _ := Accepted(bags.view, cas.Name{CID: c.Object.CID}) // the error is that there are none
			if !slices.ContainsFunc(holders, func(p peer.ID) bool { return p != s.self }) {
				last = append(last, c)
			}
		}
		return nil
	})
	return last, err
}

// Erase destroys this channel's copy here of an object that this node's own list
// touches, though it may be the last. It returns once the holds are gone.
func (s *Service) Erase(ctx context.Context, o cas.Object) error {
	c := bond.Commitment{Object: o}
	barred := s.barring(ctx, s.lists.now().own, c)
	if barred == nil {
		return fault.Refused.Errorf("%s is not on this node's own blacklist, and has nothing in it that is\nlist it first with `surety blacklist add`", o.CID)
	} else if listed(barred) == nil {
		return barred
	}
	all, err := s.ledger.View().ByCID(o.CID)
	if err = errors.Join(err, s.noteCause(c, barred)); err != nil {
		return err
	}
	var serials []bond.Serial
	for _, c := range all {
		if keeps(c, s.self) || slices.Contains(c.Withheld, s.self) {
			serials = append(serials, c.Serial)
		}
	}
	for some := range slices.Chunk(serials, bond.MaxBatch) {
		for _, step := range []bond.Action{bond.Decline{Serials: some}, bond.Shed{Serials: some, Erase: true}} {
			if err := s.ledger.Submit(ctx, s.key, step); err != nil {
				return err
			}
		}
	}
	job, leave := s.jobs.join(o.CID)
	defer leave()
	return job.exclusive(ctx, func() error {
		return errors.Join(s.Release(o.CID, cas.Owed), s.Release(o.CID, cas.Own), s.evictListed(ctx))
	})
}
