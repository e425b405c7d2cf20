package peering

import (
	"context"
	"errors"
	"io"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/bitswap"
	"github.com/surety-store/surety/internal/fault"
)

// Lender returns the channel's part in the node's Bitswap server.
func (s *Service) Lender() bitswap.Lender { return lender{s} }

type lender struct{ *Service }

// admits reports whether an IPFS client may have this channel's blocks from this node.
func (l lender) admits(id peer.ID) bool {
	view := l.ledger.View()
	channel, err := view.Channel()
	if err == nil && !channel.Settings.PublicReads {
		p, _ := view.IPFSPeer(id)
		m, err := view.Member(p.Account)
		if !p.Reader || err != nil || view.Permits(m.Node, bond.RequestFiles) != nil {
			return false
		}
	}
	return err == nil && view.Permits(l.self, bond.ProvideFiles) == nil
}

// registrant returns the member that has registered an IPFS peer.
func registrant(view bond.View, p peer.ID) (bond.Member, error) {
	registered, err := view.IPFSPeer(p)
	if err != nil {
		return bond.Member{}, err
	}
	return view.Member(registered.Account)
}

// find does not touch the store for a peer that is not admitted, so that not
// even the time it takes tells a withheld block from an absent one.
func (l lender) find(p peer.ID, id cid.Cid) (root, stored cid.Cid, found bool) {
	if !l.admits(p) {
		return root, stored, false
	}
	place, err := l.store.Containing(id, l.channel, l.lists.filter(context.TODO()))
	return place.Root.CID, place.CID, err == nil
}

func (l lender) Lends(p peer.ID, id cid.Cid) bool {
	_, _, found := l.find(p, id)
	return found
}

func (l lender) Lend(w io.Writer, p peer.ID, id cid.Cid, header func(size int) []byte) (bool, error) {
	root, stored, found := l.find(p, id)
	if !found {
		return false, nil
	}
	reader, err := l.store.Reader(root, l.channel)
	if err != nil {
		return false, nil // it has just been released
	}
	defer reader.Close()
	block, err := reader.Block(stored)
	if err != nil {
		if errors.Is(err, fault.Corrupt) {
			l.log.Debug("withheld a block that is damaged or has changed", "root", root, "err", err)
		}
		return false, nil
	}
	paid, err := l.readerOf(p).Reserve(l.life, int64(len(block.Bytes())))
	if err != nil {
		block.Release()
		return false, nil // Bitswap has no way to say why
	}
	return true, l.sendBlock(w, p, stored, block, paid, header)
}
