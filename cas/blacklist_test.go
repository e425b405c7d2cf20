package cas

import (
	"bytes"
	"slices"
	"testing"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/internal/fault"
)

type names []Name

func (l names) CheckCID(id cid.Cid) error {
	return l.check(func(n Name) bool { return n.CID.Defined() && bytes.Equal(n.CID.Hash(), id.Hash()) })
}

func (l names) CheckSHA1(h SHA1) error {
	return l.check(func(n Name) bool { return !n.CID.Defined() && n.SHA1 == h })
}

func (l names) check(is func(Name) bool) error {
	if slices.ContainsFunc(l, is) {
		return fault.Refused.Errorf("it is listed")
	}
	return nil
}

func TestBlacklistInATree(t *testing.T) {
	const leaf = 1 << 20
	s, own := newStore(t), Hold{Reason: Own}
	zeros := make([]byte, leaf)
	bad, good := slices.Concat(zeros, random(1, leaf), make([]byte, 19*leaf)), slices.Concat(zeros, random(2, 100))
	root := putPath(t, s, writeTree(t, tree{"sub/bad": string(bad), "sub/twin": "twin", "sub/only": "only", "good": string(good), "twin": "twin"}), own)
	at := func(path ...string) cid.Cid { return placeOf(s, root, path...).CID }
	reader := must(s.Reader(root.CID, AnyChannel))
	leaves := must(must(reader.Block(at("sub", "bad"))).Links())
	shared, secret := leaves[0].CID, leaves[1].CID
	it := must(reader.view.Load().item(at("sub", "bad")))
	all := []cid.Cid{root.CID, at("sub"), at("sub", "bad"), at("sub", "only"), at("twin"), at("good"), shared, secret, it.Manifest.Cid}
	file := []cid.Cid{at("sub", "bad"), secret, it.Manifest.Cid}

	for what, c := range map[string]struct {
		listed   Name
		withheld []cid.Cid
	}{
		"a file's CID":        {Name{CID: at("sub", "bad")}, file},
		"its other version":   {Name{CID: otherVersion(at("sub", "bad"))}, file},
		"its SHA-1":           {Name{SHA1: sha1Of(bad)}, file},
		"a page":              {Name{SHA1: it.Pages[1]}, file},
		"its manifest":        {Name{SHA1: sha1Of(it.manifest())}, file},
		"a block":             {Name{CID: cid.NewCidV1(cid.DagCBOR, secret.Hash())}, file},
		"a block of two":      {Name{CID: shared}, slices.Concat(file, []cid.Cid{shared, at("good")})},
		"a folder":            {Name{CID: at("sub")}, slices.Concat(file, []cid.Cid{at("sub"), at("sub", "only")})},
		"the root":            {Name{CID: root.CID}, all},
		"something unrelated": {Name{SHA1: sha1Of([]byte("other"))}, nil},
	} {
		list := names{c.listed}
		found := must(s.Screen(t.Context(), root.CID, list))
		for i, id := range all {
			if withheld := found.Withholds(id) != nil; withheld != slices.Contains(c.withheld, id) {
				t.Errorf("with %s listed, block %d is withheld: %v", what, i, withheld)
			}
		}
		equal(t, what+" touches the tree", found.Touches(root.CID) != nil, c.withheld != nil)
		if c.withheld == nil {
			continue
		}
		other, o := newStore(t), unlimited(own)
		o.Blacklist = list
		wantKind(t, failure(other.Fetch(t.Context(), unlistedOnly{t, reader, list}, root.CID, o)), fault.Refused, "listed")
		wantEmpty(t, other)
		wantKind(t, failure(s.Fetch(t.Context(), reader, root.CID, o)), fault.Refused, "listed")
	}
}

// unlistedOnly fails the test if it is asked for a listed block.
type unlistedOnly struct {
	t *testing.T
	Source
	list Blacklist
}

func (s unlistedOnly) Ask(w Want) <-chan Answer {
	if s.list.CheckCID(w.CID) != nil {
		s.t.Errorf("%s is listed, and was asked for", w.CID)
	}
	return s.Source.Ask(w)
}
