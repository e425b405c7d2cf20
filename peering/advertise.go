package peering

import (
	"context"
	"errors"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/wait"
)

// advertiseBatch is how many keys go to the DHT at once in a pass over the store.
const advertiseBatch = 4096

// dhtKey is the key under which a name is advertised: its multihash.
func dhtKey(name cas.Name) multihash.Multihash {
	if name.CID.Defined() {
		return name.CID.Hash()
	}
	return append(multihash.Multihash{multihash.SHA1, byte(len(name.SHA1))}, name.SHA1[:]...)
}

func dhtKeys(names []cas.Name) []multihash.Multihash {
	keys := make([]multihash.Multihash, len(names))
	for i, name := range names {
		keys[i] = dhtKey(name)
	}
	return keys
}

// namesOf returns an object's CID, SHA-1, manifest and pages.
func (s *Service) namesOf(o cas.Object) ([]cas.Name, error) {
	names := []cas.Name{{CID: o.CID}}
	if !o.Dir {
		names = append(names, cas.Name{SHA1: o.SHA1})
	}
	if o.Manifest.IsZero() {
		return names, nil
	}
	pages, err := s.store.Pages(o.CID)
	for _, h := range append([]cas.SHA1{o.Manifest}, pages...) {
		names = append(names, cas.Name{SHA1: h})
	}
	return names, err
}

// Share advertises an object that the store holds on this channel. It first
// posts what the source rule asks beyond the present bond, and returns that.
func (s *Service) Share(ctx context.Context, o cas.Object) (posted bond.Credit, err error) {
	s.ledger.Sync(ctx)
	view := s.ledger.View()
	if err := view.Permits(s.self, bond.ProvideFiles); err != nil {
		return 0, err
	}
	if err := s.lists.Check(ctx, o.CID, o.CID, true); err != nil {
		return 0, err
	}
	if view.MaySource(s.self, o.Size) != nil {
		me, err := view.Member(s.account)
		if err != nil {
			return 0, err
		}
		needed, err := view.BondFor(o.Size)
		if err != nil {
			return 0, err
		}
		posted = needed - min(needed, me.Bond)
		if posted > me.Credit {
			return 0, fault.Refused.Errorf("sharing %d bytes takes a bond of %d, and this account has a bond of %d and %d in credit\nput the file instead, or ask the owner to lower bandwidth-rate", o.Size, needed, me.Bond, me.Credit)
		}
		if err := s.ledger.Submit(ctx, s.key, bond.PostBond{Amount: posted}); err != nil {
			return 0, err
		}
	}
	names, err := s.namesOf(o)
	if err != nil {
		return posted, err
	}
	return posted, s.net.Advertise(ctx, dhtKeys(names)...)
}

// ledgerSuffices reports whether a holder leaves an object that it owes out of the DHT. Readers
// find it by its commitment, or by asking the providers, and its records would cost more than its bytes.
func ledgerSuffices(o cas.Object) bool { return o.DAGSize <= maxParcelled }

// advertiseLater advertises an object if this node may be its source.
func (s *Service) advertiseLater(o cas.Object) {
	if s.ledger.View().MaySource(s.self, o.Size) != nil || s.lists.Check(context.TODO(), o.CID, o.CID, false) != nil {
		return
	}
	names, err := s.namesOf(o)
	if err = errors.Join(err, s.net.AdvertiseLater(dhtKeys(names)...)); err != nil {
		s.log.Warn("cannot advertise", "cid", o.CID, "err", err)
	}
}

// Release drops this channel's hold on an object, and stops advertising the
// names that no longer lead anywhere here.
func (s *Service) Release(id cid.Cid, reason cas.Reason) error {
	return s.ReleaseAll([]cid.Cid{id}, reason)
}

// ReleaseAll is Release for many objects at once.
func (s *Service) ReleaseAll(ids []cid.Cid, reason cas.Reason) error {
	return s.release(s.hold(reason, ""), ids...)
}

func (s *Service) release(h cas.Hold, ids ...cid.Cid) error {
	var names []cas.Name
	for _, id := range ids {
		if held, err := s.store.Stat(id); err == nil {
			some, _ := s.namesOf(held.Object) // a damaged object can be removed too
			names = append(names, some...)
		} else if !errors.Is(err, fault.NotFound) {
			return err
		}
	}
	if len(names) == 0 {
		return nil
	}
	if err := s.store.ReleaseAll(ids, h); err != nil {
		return err
	}
	names = slices.DeleteFunc(names, func(name cas.Name) bool {
		_, err := s.store.Locate(name, s.channel)
		return err == nil
	})
	return s.net.Withdraw(dhtKeys(names)...)
}

// keepAdvertised advertises what the source rule and the blacklists allow, anew
// whenever those or this node's standing change.
func (s *Service) keepAdvertised(ctx context.Context) {
	var last *standing
	var lastLists uint64
	for {
		changed := s.ledger.Changed()
		if now, lists := s.standing(), s.lists.Version(); last == nil || now != *last || lists != lastLists {
			if err := s.advertiseAll(ctx); err != nil && ctx.Err() == nil {
				s.log.Warn("cannot advertise the store", "err", err)
			}
			last, lastLists = &now, lists
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return
		}
	}
}

// standing is all that decides which sizes this node may be a source of.
type standing struct {
	provider             bool
	bond, least, perByte bond.Credit
}

func (s *Service) standing() standing {
	view := s.ledger.View()
	me, err := view.MemberByNode(s.self)
	if err != nil || me.State == bond.StateActive || me.Bond == 0 || me.Denied&bond.ProvideFiles != 0 {
		return standing{provider: err == nil && me.State == bond.StateActive}
	}
	// A failed read shows again, and is logged, in advertiseAll.
	channel, _ := view.Channel()
	active, _ := view.Active()
	return standing{false, me.Bond, channel.Settings.MinBond, channel.Settings.BandwidthRate * bond.Credit(len(active))}
}

// Underbonded reports whether this node shares something that its bond has
// ceased to cover, as when providers were added.
func (s *Service) Underbonded() bool {
	id := s.uncovered.Load()
	if id == nil {
		return false
	}
	held, err := s.store.Stat(*id)
	return err == nil && s.holds(held, cas.Shared) && s.ledger.View().MaySource(s.self, held.Size) != nil
}

func (s *Service) advertiseAll(ctx context.Context) error {
	var allowed []multihash.Multihash
	var largest int64
	pass := wait.NewPass()
	for held, err := range s.store.List() {
		if err = errors.Join(err, pass.Rest(ctx)); err != nil {
			return err
		}
		if !s.holds(held) || ledgerSuffices(held.Object) && !s.holds(held, cas.Own, cas.Shared, cas.Cached) {
			continue
		}
		names, _ := s.namesOf(held.Object) // without its pages, a damaged file still has its own names
		if s.ledger.View().MaySource(s.self, held.Size) != nil {
			if s.holds(held, cas.Shared) && held.Size >= largest {
				largest = held.Size
				s.uncovered.Store(&held.CID)
			}
			err = s.net.Withdraw(dhtKeys(names)...)
		} else if listed(s.lists.Check(ctx, held.CID, held.CID, false)) != nil {
			err = s.net.Withdraw(dhtKeys(slices.DeleteFunc(names, func(name cas.Name) bool {
				_, err := s.Held(ctx, name) // another file may have the same page
				return err == nil
			}))...)
		} else if allowed = append(allowed, dhtKeys(names)...); len(allowed) >= advertiseBatch {
			err, allowed = s.net.AdvertiseLater(allowed...), nil
		}
		if err != nil {
			return err
		}
	}
	return s.net.AdvertiseLater(allowed...)
}
