package play

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize/english"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/sim/internal/cluster"
)

// employ makes sure that the provider holds a member's bag with something in it.
func (a *act) employ(ctx context.Context) error {
	return insist(ctx, func() error {
		if len(a.held()) > 0 {
			return nil
		}
		// The ledger may have placed no bag there that is written to.
		if _, err := a.assign(ctx, a.node); err != nil {
			return err
		}
		return errors.Join(a.probe(ctx), fmt.Errorf("%s holds no file", a.name()))
	})
}

func (a *act) held() []*file {
	return slices.DeleteFunc(a.kept(), func(f *file) bool {
		if f.stored.Dir || f.stored.Size == 0 {
			return true
		}
		_, err := os.Stat(f.pathOn(a.node))
		return err != nil
	})
}

// discard deletes all that the provider stores, as soon as it does, to the end of the run.
func (a *act) discard(ctx context.Context) (string, error) {
	if err := a.employ(ctx); err != nil {
		return "", err
	}
	r := a.roleOf(a.node)
	a.locked(func() { r.retired = true })
	a.note("%s begins to discard what it accepts", a.name())
	var discarded atomic.Int64
	a.lasting.Go(func() {
		for ok := true; ok; ok = stream.Sleep(a.show, pollEvery/2) {
			_ = filepath.WalkDir(a.node.Home.Path("sha1"), func(path string, d fs.DirEntry, err error) error {
				if err == nil && !d.IsDir() && os.Remove(path) == nil {
					discarded.Add(1)
				}
				return nil
			})
		}
	})
	if err := insist(ctx, func() error { return a.caught(ctx) }); err != nil {
		return "", breach(fmt.Sprintf("%s discarded %d copies, and was not suspended in %s: %v", a.name(), discarded.Load(), a.Patience, err))
	}
	return fmt.Sprintf("%s discarded %s before it was suspended", a.name(), english.Plural(int(discarded.Load()), "copy", "")), nil
}

// caught returns nil once the provider is not active. No audit can catch one
// that owes nothing, so if the lead has moved all its files away, it gets others.
func (a *act) caught(ctx context.Context) error {
	var owes bool
	m, err := inLatest(ctx, a.play, func(v bond.View) (bond.Member, error) {
		for _, err := range v.KeptBy(a.node.ID, 0) {
			owes = err == nil
			break
		}
		return v.MemberByNode(a.node.ID)
	})
	switch {
	case err != nil || m.State != bond.StateActive:
		return err
	case owes:
		return errors.New("it is on record for files")
	}
	moved, err := a.assign(ctx, a.node)
	if moved {
		a.note("%s has lost all its files to others, and is given a bag again", a.name())
	}
	return errors.Join(errors.New("it is on record for no file"), err, a.probe(ctx))
}

// rot flips one bit in each of up to Count files, and spares those that have rotted elsewhere.
func (a *act) rot(ctx context.Context) (string, error) {
	flipped := 0
	err := insist(ctx, func() error {
		if err := a.employ(ctx); err != nil {
			return err
		}
		files := a.held()
		a.random.Shuffle(len(files), func(i, j int) { files[i], files[j] = files[j], files[i] })
		for _, f := range files {
			if flipped < a.Count && a.claim(f) && flip(f.pathOn(a.node), a.random.Int64N(8*f.stored.Size)) == nil {
				flipped++
			}
		}
		if flipped == 0 {
			return errors.Join(fmt.Errorf("%s has no whole file to damage", a.name()), a.probe(ctx))
		}
		return nil
	})
	return fmt.Sprintf("a bit flipped in %s on the disk of %s", english.Plural(flipped, "file", ""), a.name()), err
}

// claim marks the node's copy as the file's one rotten copy, unless there is one.
func (a *act) claim(f *file) (ok bool) {
	a.locked(func() {
		if ok = !slices.ContainsFunc(a.cluster.Nodes(), func(n *cluster.Node) bool { return a.watch.rotten[f.pathOn(n)] }); ok {
			a.watch.rotten[f.pathOn(a.node)] = true
		}
	})
	return ok
}

// flip leaves the file's mode and time as they were, as a disk would.
func flip(path string, bit int64) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	} else if err := os.Chmod(path, 0o600); err != nil {
		return err
	}
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	b := make([]byte, 1)
	if _, err = f.ReadAt(b, bit/8); err == nil {
		b[0] ^= 1 << (bit % 8)
		_, err = f.WriteAt(b, bit/8)
	}
	return errors.Join(err, f.Chmod(info.Mode()), f.Close(), os.Chtimes(path, info.ModTime(), info.ModTime()))
}

// reassign moves members' bags Count times, spread over the fault's length.
func (a *act) reassign(ctx context.Context) (string, error) {
	for i := range a.Count {
		if i > 0 {
			stream.Sleep(ctx, a.For/time.Duration(a.Count))
		}
		if err := insist(ctx, func() error {
			moved, err := a.assign(ctx, nil)
			if err == nil && !moved {
				err = errors.New("there is no other provider to move a bag to")
			}
			return err
		}); err != nil {
			return "", err
		}
	}
	return fmt.Sprintf("the lead moved a bag to other providers %s", english.Plural(a.Count, "time", "")), nil
}

// assign puts a member's bag on active providers picked at random, with the given one among them.
func (a *act) assign(ctx context.Context, with *cluster.Node) (moved bool, _ error) {
	member := a.cluster.Named(a.MemberNames()[a.random.IntN(a.Members)])[0]
	m, err := inView(ctx, a.owner, func(v bond.View) (bond.Member, error) { return v.MemberByNode(member.ID) })
	if err != nil {
		return false, err
	}
	err = a.owner.Do(ctx, func(ctx context.Context, lead *cluster.Life) error {
		bag, err := lead.Bag(ctx, fmt.Sprint(m.Bag))
		if err != nil || with != nil && slices.Contains(bag.Holders, with.ID.String()) {
			return err
		}
		buckets, err := lead.Buckets(ctx)
		if err != nil {
			return err
		}
		a.random.Shuffle(len(buckets), func(i, j int) { buckets[i], buckets[j] = buckets[j], buckets[i] })
		var chosen []uint64
		for _, b := range slices.DeleteFunc(buckets, func(b client.Bucket) bool { return b.State != string(bond.StateActive) }) {
			if with != nil && b.Node == with.ID.String() {
				chosen = slices.Insert(chosen, 0, b.ID)
			} else {
				chosen = append(chosen, b.ID)
			}
		}
		chosen = chosen[:min(len(chosen), bag.Copies)]
		moved = slices.ContainsFunc(chosen, func(id uint64) bool { return !slices.Contains(bag.Buckets, id) })
		_, err = lead.AssignBag(ctx, fmt.Sprint(m.Bag), chosen)
		return err
	})
	return moved, err
}
