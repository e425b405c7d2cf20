package node

import (
	"context"
	"fmt"
	"strings"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/wire"
)

// Move puts objects in another bag, in one transaction for each bag that they leave.
func (n *Node) Move(ctx context.Context, on string, o client.MoveOptions, observe Observer) (moved client.Move, _ error) {
	switch {
	case o.To == "":
		return moved, fault.Invalid.Errorf("say which bag they go to with --to")
	case o.All && (o.From == "" || len(o.URIs) > 0):
		return moved, fault.Invalid.Errorf("--all moves all that is in one bag: name it with --from, and give no URIs")
	}
	c, err := n.member(on)
	if err != nil {
		return moved, err
	}
	var from bond.Bag
	to, err := n.writableBag(c, o.To)
	if err == nil && o.From != "" {
		from, err = n.writableBag(c, o.From)
	}
	if err != nil {
		return moved, err
	} else if from.ID == to.ID {
		return moved, fault.Invalid.Errorf("--from and --to both name bag %s", bagLabel(to))
	}
	move := func(from bond.Bag, objects bond.Selection, amount bond.Usage) error {
		if err := c.ledger.Submit(ctx, n.keys.Account, bond.Move{From: from.ID, To: to.ID, Objects: objects}); err != nil {
			if moved.Objects > 0 {
				err = fmt.Errorf("%d objects were moved, but not those in bag %s: %w", moved.Objects, bagLabel(from), err)
			}
			return err
		}
		moved.Objects, moved.Size = moved.Objects+amount.Objects, moved.Size+amount.Bytes
		return c.awaitChore(ctx, from, amount.Objects, "moving", observe)
	}
	if o.All {
		// That an empty bag has nothing to move is no failure.
		if err := move(from, bond.SelectAll(), from.Used); err != nil && (fault.Of(err) != fault.NotFound || from.Used.Objects > 0) {
			return moved, err
		}
	}
	names, err := n.localNames(ctx, o.URIs)
	if err != nil {
		return moved, err
	}
	due, err := n.toMove(c, names, from, to)
	if err != nil {
		return moved, err
	}
	for _, b := range due.byBag() {
		if err := move(b.bag, bond.Select(b.serials...), bond.Usage{Bytes: b.size, Objects: int64(len(b.serials))}); err != nil {
			return moved, err
		}
	}
	to, err = c.ledger.View().Bag(to.ID)
	moved.To = describeBag(to)
	return moved, err
}

// localNames is localName for a list.
func (n *Node) localNames(ctx context.Context, uris []string) ([]cas.Name, error) {
	if err := wire.CheckURIs(len(uris)); err != nil {
		return nil, err
	}
	names := make([]cas.Name, len(uris))
	for i, uri := range uris {
		var err error
		if names[i], err = n.localName(ctx, uri); err != nil {
			return nil, inList(i, len(uris), err)
		}
	}
	return names, nil
}

// inList says which of a list of URIs has stopped a request before it changed anything.
func inList(i, of int, err error) error {
	if of == 1 {
		return err
	}
	return fmt.Errorf("nothing was changed, because of URI %d of %d: %w", i+1, of, err)
}

// toMove returns the commitments that names stand for, but for those that are
// where they should be. A from with no ID is any bag that the account can write to.
func (n *Node) toMove(c *channel, names []cas.Name, from, to bond.Bag) (due entries, _ error) {
	k, err := openCatalog(c)
	if err != nil {
		return nil, err
	}
	seen := map[bond.Serial]bool{}
	for i, name := range names {
		all, err := n.findOne(k, name)
		if err != nil {
			return nil, inList(i, len(names), err)
		}
		mine := all.writable(n.account).where(func(e entry) bool { return e.Bag != to.ID && (from.ID == 0 || e.Bag == from.ID) })
		switch {
		case len(mine) > 1:
			err = fault.Invalid.Errorf("%s lies in several bags; say which with --from: %s", name, strings.Join(mine.bagLabels(), ", "))
		case len(mine) == 1 && !seen[mine[0].Serial]:
			seen[mine[0].Serial], due = true, append(due, mine[0])
		case len(mine) == 1 || len(all.in(to.ID)) > 0:
		case from.ID != 0:
			err = fault.NotFound.Errorf("%s is not in bag %s\nsee `surety ls --bag %d`", name, bagLabel(from), from.ID)
		case len(all) > 0:
			err = fault.Refused.Errorf("%s lies only in bags that this account cannot write to", name)
		default:
			err = fault.NotFound.Errorf("%s is in no bag of the channel\nsee `surety ls`", name)
		}
		if err != nil {
			return nil, inList(i, len(names), err)
		}
	}
	return due, nil
}
