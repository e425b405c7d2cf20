package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
	"github.com/surety-store/surety/internal/wire"
	"github.com/surety-store/surety/peering"
)

// Put stores the input and, unless local, uploads it to the channel.
func (n *Node) Put(ctx context.Context, on string, in Input, o client.PutOptions, observe Observer) (client.File, error) {
	files, err := n.put(ctx, on, []Input{in}, o, observe)
	if err != nil {
		return client.File{}, err
	}
	return files[0], nil
}

// PutAll is Put for several paths, which are committed all or none.
func (n *Node) PutAll(ctx context.Context, on string, paths []string, o client.PutOptions, observe Observer) ([]client.File, error) {
	if err := wire.CheckPaths(len(paths)); err != nil {
		return nil, err
	}
	if o.Name != "" && len(paths) > 1 {
		return nil, fault.Invalid.Errorf("--name names one file, and there are %d paths", len(paths))
	}
	return n.put(ctx, on, InputsAt(paths), o, observe)
}

// destination returns where a put goes: for a local one, to no channel.
func (n *Node) destination(ctx context.Context, on string, o client.PutOptions) (*channel, bond.Bag, error) {
	switch {
	case o.Local && o.Bag != "":
		return nil, bond.Bag{}, fault.Invalid.Errorf("a bag lies on a channel: give --bag or --local, not both")
	case o.Local:
		return nil, bond.Bag{}, nil
	}
	c, err := n.member(on)
	if err != nil {
		return nil, bond.Bag{}, fmt.Errorf("%w; or keep the file on this machine with --local", err)
	}
	bag, err := n.writableBag(c, o.Bag)
	if err != nil { // a put waits for the ledger's news only if it must
		c.ledger.Sync(ctx)
		bag, err = n.writableBag(c, o.Bag)
	}
	return c, bag, err
}

func (n *Node) put(ctx context.Context, on string, inputs []Input, o client.PutOptions, observe Observer) ([]client.File, error) {
	c, bag, err := n.destination(ctx, on, o)
	if err != nil {
		return nil, err
	}
	if err := markCARs(inputs, o); err != nil {
		return nil, err
	}
	hold := cas.Hold{Reason: cas.Own, Label: o.Name}
	if c != nil {
		hold.Channel = c.id
	}
	taken := n.newIntake(hold)
	defer taken.close()
	items, err := taken.store(ctx, inputs, observe)
	if err != nil {
		return nil, err
	}
	var holders map[cid.Cid][]peer.ID
	if c != nil {
		holders, err = upload(ctx, c, bond.Commit{Bag: bag.ID, Items: items, Cap: bond.Credit(o.Cap)}, observe)
	}
	switch {
	case err == nil:
	case !n.neverCommitted(c, bag.ID, items, err):
		return nil, err
	case inputs[0].Stream != nil: // its bytes may be nowhere else
		return nil, fmt.Errorf("%w\nit stays on this machine, as %s", err, items[0].Object.URI(items[0].Label))
	default:
		return nil, errors.Join(err, taken.undo())
	}
	if err := n.warnOfNamesakes(c, o.CAR, items, observe); err != nil {
		observe.notice("warning: cannot tell whether another CID has the same SHA-1: %v", err)
	}
	files := make([]client.File, len(items))
	for i, it := range items {
		files[i] = describeObject(it.Object, it.Label, holders[it.Object.CID])
		if files[i].Local = true; c != nil {
			files[i].Bags = append(files[i].Bags, refOf(bag))
		}
	}
	return files, nil
}

// warnOfNamesakes tells of each file whose URI does not name it alone. It looks
// on the put's channel, if any, and for what came in CAR files on all of them.
func (n *Node) warnOfNamesakes(c *channel, fromCAR bool, items []bond.Item, observe Observer) (err error) {
	var channels []*channel
	if fromCAR {
		if channels, err = n.matching(""); err != nil {
			return err
		}
	} else if c != nil {
		channels = append(channels, c)
	}
	k, err := openCatalog(channels...)
	if err != nil {
		return err
	}
	for _, it := range items {
		o := it.Object
		if o.SHA1.IsZero() {
			continue
		}
		all, err := k.find(cas.Name{SHA1: o.SHA1})
		if err != nil {
			return err
		}
		ids, err := n.namesakes(o.SHA1, all)
		if err != nil {
			return err
		}
		if others := slices.DeleteFunc(ids, o.CID.Equals); len(others) > 0 {
			observe.notice("warning: the SHA-1 of %q already belongs to %s; to get, move, publish or remove this one, name it %s",
				it.Label, listCIDs(others), cas.Name{CID: o.CID})
		}
	}
	return nil
}

// upload commits to each distinct object, and returns who has accepted it.
func upload(ctx context.Context, c *channel, commit bond.Commit, observe Observer) (map[cid.Cid][]peer.ID, error) {
	holders := map[cid.Cid][]peer.ID{}
	var distinct []bond.Item
	for _, it := range commit.Items {
		if _, seen := holders[it.Object.CID]; !seen {
			holders[it.Object.CID], distinct = nil, append(distinct, it)
		}
	}
	commit.Items = distinct
	all, err := c.peering.Upload(ctx, commit, observe.copies())
	if fault.Of(err) == fault.Invalid && len(distinct) > 1 {
		err = fmt.Errorf("%w\nput fewer paths at once, or their folder", err)
	}
	if err != nil {
		return nil, err
	}
	for i, it := range distinct {
		holders[it.Object.CID] = all[i]
	}
	warnIfSingle(c, commit.Bag, all, observe)
	return holders, nil
}

func (o Observer) copies() peering.UploadProgress {
	return func(nth int, done, total int64) {
		o(client.Event{Phase: fmt.Sprintf("copy %d", nth), Done: done, Total: total})
	}
}

// warnIfSingle warns if some of the objects that were sent have one holder.
func warnIfSingle(c *channel, id bond.BagID, holders [][]peer.ID, observe Observer) {
	single := len(slices.DeleteFunc(slices.Clone(holders), func(some []peer.ID) bool { return len(some) > 1 }))
	if single == 0 {
		return
	}
	what := "it"
	if len(holders) > 1 {
		what = fmt.Sprintf("%d of the %d objects", single, len(holders))
	}
	if bag, _ := c.ledger.View().Bag(id); len(bag.Holders) > 1 {
		observe.notice("warning: only one holder has %s, for no other could be reached; the others catch up when they are back", what)
	} else {
		observe.notice("warning: only one holder has %s, for the channel has one provider, or replicas is 1", what)
	}
}

// neverCommitted reports whether an upload failed because the ledger turned
// its commitment down. After any other failure, a holder may yet ask for the bytes.
func (n *Node) neverCommitted(c *channel, bag bond.BagID, items []bond.Item, failure error) bool {
	if kind := fault.Of(failure); kind != fault.Refused && kind != fault.Invalid && kind != fault.NotFound {
		return false
	}
	view := c.ledger.View()
	return slices.ContainsFunc(items, func(it bond.Item) bool {
		found, err := view.ByCID(it.Object.CID)
		return err == nil && !slices.ContainsFunc(found, func(c bond.Commitment) bool {
			return c.Object == it.Object && (c.Bag == bag || c.Uploader == n.id) // it may have been moved since
		})
	})
}

// Share serves a file or tree from where it lies, under a bond.
func (n *Node) Share(ctx context.Context, on, path string, observe Observer) (client.File, error) {
	c, err := n.member(on)
	if err != nil {
		return client.File{}, err
	}
	taken := n.newIntake(cas.Hold{Channel: c.id, Reason: cas.Shared})
	defer taken.close()
	items, err := taken.store(ctx, []Input{{Path: path}}, observe)
	if err != nil {
		return client.File{}, err
	}
	object := items[0].Object
	posted, err := c.peering.Share(ctx, object)
	if posted > 0 {
		observe.notice("posted a bond of %d from this account's credit; it burns if this node serves bad bytes", posted)
	}
	if errors.Is(err, fault.Refused) {
		err = errors.Join(err, c.peering.Release(object.CID, cas.Shared))
	}
	file := describeObject(object, items[0].Label, nil)
	file.Local, file.Shared = true, path
	return file, err
}

func describeObject(o cas.Object, label string, holders []peer.ID) client.File {
	file := client.File{
		URI: o.URI(label), Size: o.Size, Name: label, Dir: o.Dir && !o.Graph,
		Holders: withNodes([]string{}, holders...), Bags: []client.BagRef{}, Damaged: []string{},
	}
	if !utf8.ValidString(label) {
		file.Name = text.Safe(label) // JSON would lose its bytes
	}
	if o.CID.Defined() {
		file.CID = o.CID.String()
	}
	if !o.SHA1.IsZero() {
		file.SHA1 = o.SHA1.String()
	}
	return file
}
