package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
)

func describeUpload(e entry) client.Upload {
	file := describeObject(e.Object, e.Label, nil)
	return client.Upload{
		URI: file.URI, CID: file.CID, Name: file.Name, Size: file.Size,
		Bag: refOf(*e.bag), Key: e.Uploader.String(), Expires: e.Expires.Time.Std(),
	}
}

// Uploads lists the pending objects that concern this node, or all of them.
func (n *Node) Uploads(ctx context.Context, on string, all bool) ([]client.Upload, error) {
	c, err := n.member(on)
	if err != nil {
		return nil, err
	}
	k, err := openCatalog(c)
	if err != nil {
		return nil, err
	}
	uploads := []client.Upload{}
	for commitment, err := range k[0].view.AllCommitments(0) {
		if err = errors.Join(err, ctx.Err()); err != nil {
			return nil, err
		}
		if !commitment.Pending() {
			continue
		}
		e, err := k[0].entry(commitment)
		if err != nil {
			return nil, err
		}
		if all || e.Uploader == n.id || e.bag.Writable(n.account) {
			uploads = append(uploads, describeUpload(e))
		}
	}
	return uploads, nil
}

// ResetUploads gives pending objects a new expiry, and a member's node as their
// upload key: for "", this one. It returns those that are still pending.
func (n *Node) ResetUploads(ctx context.Context, on string, uris []string, who string) ([]client.Upload, error) {
	names, err := n.localNames(ctx, uris)
	if err != nil {
		return nil, err
	}
	c, err := n.member(on)
	if err != nil {
		return nil, err
	}
	account := n.account
	if who != "" {
		if account, err = c.findMember(who); err != nil {
			return nil, err
		}
	}
	uploader, err := c.ledger.View().Member(account)
	if err != nil {
		return nil, err
	}
	due, err := n.toReset(c, names)
	if err != nil {
		return nil, err
	}
	for some := range slices.Chunk(due, bond.MaxBatch) {
		reset := bond.ResetUpload{Uploader: uploader.Node}
		for _, e := range some {
			reset.Serials = append(reset.Serials, e.Serial)
		}
		if err := c.ledger.Submit(ctx, n.keys.Account, reset); err != nil {
			return nil, err
		}
	}
	view, uploads := c.ledger.View(), []client.Upload{}
	for _, e := range due {
		if e.Commitment, err = view.BySerial(e.Serial); err != nil && !errors.Is(err, fault.NotFound) {
			return nil, err
		} else if e.Pending() {
			uploads = append(uploads, describeUpload(e))
		}
	}
	return uploads, nil
}

// toReset returns the pending commitments that names stand for, in all bags
// that the account can write to.
func (n *Node) toReset(c *channel, names []cas.Name) (due entries, _ error) {
	k, err := openCatalog(c)
	if err != nil {
		return nil, err
	}
	seen := map[bond.Serial]bool{}
	for i, name := range names {
		all, err := k.find(name)
		mine := all.writable(n.account)
		pending := mine.where(entry.Pending)
		switch {
		case err != nil:
		case len(all) == 0:
			err = fault.NotFound.Errorf("%s is in no bag of the channel: it may have expired\nsee `surety uploads ls`, or put it again", name)
		case len(mine) == 0:
			err = fault.Refused.Errorf("%s lies only in bags that this account cannot write to", name)
		case len(pending) == 0:
			err = fault.Refused.Errorf("a holder has accepted %s, so its upload is over", name)
		}
		if err != nil {
			return nil, inList(i, len(names), err)
		}
		for _, e := range pending {
			if !seen[e.Serial] {
				seen[e.Serial], due = true, append(due, e)
			}
		}
	}
	return due, nil
}

// Send gives the holders the bytes of a pending object whose upload key is
// this node. It succeeds too if they have it already.
func (n *Node) Send(ctx context.Context, on string, in Input, observe Observer) (client.File, error) {
	c, err := n.member(on)
	if err != nil {
		return client.File{}, err
	}
	taken := n.newIntake(cas.Hold{Channel: c.id, Reason: cas.Own})
	defer taken.close()
	items, err := taken.store(ctx, []Input{in}, observe)
	if err != nil {
		return client.File{}, err
	}
	object := items[0].Object
	all, err := n.toSend(c, object)
	if err != nil && in.Stream != nil {
		return client.File{}, fmt.Errorf("%w\nit stays on this machine, as %s", err, object.URI(items[0].Label))
	} else if err != nil {
		return client.File{}, errors.Join(err, taken.undo())
	}
	for i, e := range all {
		if !e.Pending() {
			continue
		}
		holders, err := c.peering.Send(ctx, e.Commitment, observe.copies())
		if err != nil {
			return client.File{}, err
		}
		warnIfSingle(c, e.Bag, [][]peer.ID{holders}, observe)
		all[i].serving, all[i].Expires = holders, bond.Deadline{}
	}
	file := all.annotate(describeObject(object, all[0].Label, nil))
	file.Local = true
	return file, nil
}

// toSend returns the commitments to an object that wait for this node, or
// else those that a holder has accepted.
func (n *Node) toSend(c *channel, object cas.Object) (entries, error) {
	k, err := openCatalog(c)
	if err != nil {
		return nil, err
	}
	all, err := k.find(cas.Name{CID: object.CID})
	all = all.where(func(e entry) bool { return e.Object == object })
	switch due := all.where(func(e entry) bool { return e.Pending() && e.Uploader == n.id }); {
	case err != nil || len(due) > 0:
		return due, err
	case len(all) == 0:
		return nil, fault.NotFound.Errorf("no upload waits for these bytes, which are %s\nsee `surety uploads ls`, or store them with `surety put`", object.CID)
	case len(all.checked()) == 0 && all[0].Uploader == "":
		return nil, fault.Refused.Errorf("%s waits for an upload over HTTP\nto send it from here, have a writer of bag %s run `surety uploads reset %s --node %s`",
			object.CID, bagLabel(*all[0].bag), object.CID, n.id)
	case len(all.checked()) == 0:
		return nil, fault.Refused.Errorf("the upload key of %s is node %s\nhave a writer of bag %s run `surety uploads reset %s --node %s`",
			object.CID, all[0].Uploader, bagLabel(*all[0].bag), object.CID, n.id)
	}
	return all.checked(), nil
}

// UploadBlock returns whether uploads are blocked.
func (n *Node) UploadBlock(on string) (client.UploadBlock, error) {
	c, err := n.member(on)
	if err != nil {
		return client.UploadBlock{}, err
	}
	state, err := c.ledger.View().Channel()
	return client.UploadBlock{Blocked: state.Blocked != "", Reason: state.Blocked}, err
}

// BlockUploads has the ledger refuse every commitment.
func (n *Node) BlockUploads(ctx context.Context, on, typed string) (client.UploadBlock, error) {
	reason := reasonOf(typed)
	if reason == "" {
		return client.UploadBlock{}, fault.Invalid.Errorf("whoever is refused is told why: give the reason with --reason")
	}
	return client.UploadBlock{Blocked: true, Reason: reason}, n.submit(ctx, on, bond.BlockUploads{Reason: reason})
}

// UnblockUploads takes back BlockUploads.
func (n *Node) UnblockUploads(ctx context.Context, on string) (client.UploadBlock, error) {
	return client.UploadBlock{}, n.submit(ctx, on, bond.BlockUploads{})
}

// reasonOf makes a user's words fit for the record.
func reasonOf(typed string) string { return strings.ToValidUTF8(strings.TrimSpace(typed), "\ufffd") }
