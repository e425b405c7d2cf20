package cas

import (
	"cmp"
	"context"
	"errors"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/unixfs"
	"github.com/surety-store/surety/internal/fault"
)

// A Blacklist gives a fault.Refused for each name that is on it, and nil for any other.
type Blacklist interface {
	CheckCID(cid.Cid) error
	CheckSHA1(SHA1) error
}

// check goes through the SHA-1s of a file.
func (it item) check(list Blacklist) error {
	if it.SHA1.IsZero() {
		return nil
	}
	refusal := list.CheckSHA1(it.SHA1)
	for i := 0; refusal == nil && i < len(it.Pages); i++ {
		refusal = list.CheckSHA1(it.Pages[i])
	}
	return refusal
}

// Screening is what a blacklist means for one object. A file is barred if it is
// listed, or if its manifest or any of its pages or blocks is. A block is withheld
// if every way to it from the root leads through something listed or barred.
// The zero Screening withholds nothing.
type Screening struct {
	whole    error // set if the root itself is withheld
	withheld map[shortID]error
	above    map[shortID]error // the folders, and blocks of a graph, that lead to something withheld
}

// Withholds returns the list's refusal of a block, and so of the file or folder that it begins.
func (s Screening) Withholds(id cid.Cid) error {
	if len(s.withheld) == 0 {
		return s.whole
	}
	return cmp.Or(s.withheld[shorten(id)], s.withheld[shorten(otherVersion(id))])
}

// Touches returns the list's refusal of id, or of anything under it.
func (s Screening) Touches(id cid.Cid) error {
	if refusal := s.Withholds(id); refusal != nil || len(s.above) == 0 {
		return refusal
	}
	return cmp.Or(s.above[shorten(id)], s.above[shorten(otherVersion(id))])
}

// Screen compares an object with a list. It reads the object's part of the
// index, whatever the length of the list, and the blocks that have links only if
// something is listed.
func (s *Store) Screen(ctx context.Context, root cid.Cid, list Blacklist) (found Screening, err error) {
	err = s.inView(root, AnyChannel, func(v view) error {
		if found, err = v.screen(ctx, list); err != nil {
			return err
		}
		// The rows of a set that was swept meanwhile would look clean.
		now, err := s.root(root, AnyChannel)
		if err == nil && now.Set != v.root.Set {
			err = fault.Unavailable.Errorf("%s was replaced", root)
		}
		return err
	})
	return found, err
}

func (v view) screen(ctx context.Context, list Blacklist) (Screening, error) {
	root := v.root.Object
	if refusal := list.CheckCID(root.CID); refusal != nil {
		return Screening{whole: refusal}, nil
	}
	listed, manifests := map[cid.Cid]error{}, map[cid.Cid]cid.Cid{}
	for id, err := range v.s.cidsUnder(blocksOf(v.root.Set)) {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return Screening{}, err
		}
		if refusal := list.CheckCID(id); refusal != nil {
			listed[id] = refusal
		}
	}
	for pair, err := range v.s.db.Scan(itemsOf(v.root.Set)) {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return Screening{}, err
		}
		id, badKey := cidOf(pair.Key)
		it, err := decode[item](pair.Value)
		if err = cmp.Or(badKey, err); err != nil {
			return Screening{}, err
		}
		if refusal := it.check(list); refusal != nil {
			listed[id] = refusal
		}
		if it.Manifest.Defined() {
			manifests[id] = it.Manifest.Cid
		}
	}
	if len(listed) == 0 {
		return Screening{}, nil
	}
	if !root.Dir {
		for _, refusal := range listed {
			return Screening{whole: refusal}, nil
		}
	}
	blocks, err := v.outline(ctx, listed, manifests)
	if err != nil {
		return Screening{}, err
	}
	return blocks.screen(root.CID, listed), nil
}

// outline is how the blocks of an object are linked. A manifest counts as a child of its file.
type outline map[shortID]*vertex

type vertex struct {
	children, parents []*vertex
	ofFile            bool
	read              bool
	open              bool  // it can be reached past all that is barred
	barred, above     error // why it is withheld, or leads to something that is
}

func (o outline) at(id cid.Cid) *vertex {
	key := shorten(id)
	if o[key] == nil {
		o[key] = &vertex{}
	}
	return o[key]
}

// outline starts from the listed blocks too, which a damaged folder would hide.
func (v view) outline(ctx context.Context, listed map[cid.Cid]error, manifests map[cid.Cid]cid.Cid) (outline, error) {
	o, stack := outline{}, []cid.Cid{v.root.Object.CID}
	for id := range listed {
		stack = append(stack, id)
	}
	for len(stack) > 0 {
		id := stack[len(stack)-1]
		stack = stack[:len(stack)-1]
		parent := o.at(id)
		if parent.read {
			continue
		}
		s, err := v.shapeOf(id)
		if err = cmp.Or(ctx.Err(), err); err != nil && !errors.Is(err, fault.Corrupt) && !errors.Is(err, fault.NotFound) {
			return nil, err
		}
		manifest, paged := manifests[id]
		if paged {
			s.links = append(s.links, Want{CID: manifest})
		}
		parent.read, parent.ofFile = true, paged || s.node != nil && s.node.Kind == unixfs.File
		for _, l := range s.links {
			child := o.at(l.CID)
			parent.children, child.parents = append(parent.children, child), append(child.parents, parent)
			stack = append(stack, l.CID)
		}
	}
	return o, nil
}

// shapeOf reads no block that the index shows to be a leaf.
func (v view) shapeOf(id cid.Cid) (shape, error) {
	if id.Type() == cid.Raw {
		return shape{}, nil
	}
	at, err := v.location(id)
	if err != nil || !at.inline() {
		return shape{}, err
	}
	b, err := v.blockAt(id, at)
	if err != nil {
		return shape{}, err
	}
	defer b.Release()
	return b.shape()
}

// spread goes from each vertex to those of its neighbours that enter accepts.
func spread(from []*vertex, neighbours func(*vertex) []*vertex, enter func(from, to *vertex) bool) (reached []*vertex) {
	reached = append(reached, from...)
	for i := 0; i < len(reached); i++ {
		for _, next := range neighbours(reached[i]) {
			if enter(reached[i], next) {
				reached = append(reached, next)
			}
		}
	}
	return reached
}

func (o outline) screen(root cid.Cid, listed map[cid.Cid]error) Screening {
	up, down := func(v *vertex) []*vertex { return v.parents }, func(v *vertex) []*vertex { return v.children }
	var barred []*vertex
	for id, refusal := range listed {
		o.at(id).barred, barred = refusal, append(barred, o.at(id))
	}
	barred = spread(barred, up, func(child, parent *vertex) bool {
		needs := parent.ofFile && parent.barred == nil
		if needs {
			parent.barred = child.barred
		}
		return needs
	})
	spread(barred, up, func(child, parent *vertex) bool {
		first := parent.above == nil
		parent.above = cmp.Or(parent.above, child.barred, child.above)
		return first
	})
	top := o.at(root)
	if top.open = top.barred == nil; !top.open {
		return Screening{whole: top.barred}
	}
	spread([]*vertex{top}, down, func(_, child *vertex) bool {
		first := !child.open && child.barred == nil
		child.open = child.barred == nil
		return first
	})
	spread(barred, down, func(parent, child *vertex) bool {
		hidden := !child.open && child.barred == nil
		if hidden {
			child.barred = parent.barred
		}
		return hidden
	})
	s := Screening{withheld: map[shortID]error{}, above: map[shortID]error{}}
	for key, v := range o {
		if v.barred != nil {
			s.withheld[key] = v.barred
		} else if v.above != nil {
			s.above[key] = v.above
		}
	}
	return s
}
