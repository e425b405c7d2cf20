package node

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/bitswap"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

func (n *Node) lenders() (all []bitswap.Lender) {
	for _, c := range n.all() {
		all = append(all, c.peering.Lender())
	}
	return all
}

// parsePeer reads one peer's ID and addresses, as `ipfs id` prints them. Addresses beyond the limit are left out.
func parsePeer(typed []string) (p bond.IPFSPeer, _ error) {
	for _, word := range strings.Fields(strings.Join(typed, " ")) {
		word = text.Unwrap(strings.TrimSuffix(word, ","))
		id, err := peer.Decode(word)
		if err != nil {
			full, err := multiaddr.NewMultiaddr(word)
			if err != nil {
				return p, fault.Invalid.Errorf("%.200q is neither a peer ID nor a multiaddr\n`ipfs id` prints both, like /ip4/192.0.2.7/tcp/4001/p2p/12D3KooW...", word)
			}
			var addr multiaddr.Multiaddr
			if addr, id = peer.SplitAddr(full); len(addr) > 0 && len(p.Addrs) < bond.MaxAddrs && !slices.Contains(p.Addrs, addr.String()) {
				p.Addrs = append(p.Addrs, addr.String())
			}
		}
		if p.Peer = cmp.Or(p.Peer, id); id != "" && id != p.Peer {
			return p, fault.Invalid.Errorf("%s and %s are two peers: give one at a time", p.Peer, id)
		}
	}
	if p.Peer == "" {
		return p, fault.Invalid.Errorf("the peer's ID is missing\ngive it alone, or end an address with /p2p/ID, as `ipfs id` does")
	}
	return p, nil
}

func describePeer(p bond.IPFSPeer) client.IPFSPeer {
	return client.IPFSPeer{Peer: p.Peer.String(), Account: p.Account.String(), Addrs: append([]string{}, p.Addrs...), Reader: p.Reader, Source: p.Source}
}

// RegisterPeer lets an IPFS peer read as this account does.
func (n *Node) RegisterPeer(ctx context.Context, on string, typed []string) (client.IPFSPeer, error) {
	p, err := parsePeer(typed)
	if err != nil {
		return client.IPFSPeer{}, err
	}
	c, err := n.member(on)
	if err != nil {
		return client.IPFSPeer{}, err
	}
	if err := c.ledger.Submit(ctx, n.keys.Account, bond.RegisterPeer{Peer: p.Peer, Addrs: p.Addrs}); err != nil {
		return client.IPFSPeer{}, err
	}
	p, err = c.ledger.View().IPFSPeer(p.Peer)
	return describePeer(p), err
}

// UnregisterPeer ends a registration, and returns what it was.
func (n *Node) UnregisterPeer(ctx context.Context, on, typed string) (client.IPFSPeer, error) {
	p, err := parsePeer([]string{typed})
	if err != nil {
		return client.IPFSPeer{}, err
	}
	c, err := n.member(on)
	if err != nil {
		return client.IPFSPeer{}, err
	}
	c.ledger.Sync(ctx)
	if p, err = c.ledger.View().IPFSPeer(p.Peer); err != nil {
		return client.IPFSPeer{}, err
	}
	return describePeer(p), c.ledger.Submit(ctx, n.keys.Account, bond.UnregisterPeer{Peer: p.Peer})
}

// IPFSPeers lists every member's IPFS peers.
func (n *Node) IPFSPeers(ctx context.Context, on string) ([]client.IPFSPeer, error) {
	c, err := n.member(on)
	if err != nil {
		return nil, err
	}
	c.ledger.Sync(ctx)
	all, err := c.ledger.View().IPFSPeers()
	peers := []client.IPFSPeer{}
	for _, p := range all {
		peers = append(peers, describePeer(p))
	}
	return peers, err
}

// IPFSAddrs returns where an IPFS client reaches the providers that hold uri, or for "" all of them.
func (n *Node) IPFSAddrs(ctx context.Context, on, uri string) ([]string, error) {
	c, err := n.member(on)
	if err != nil {
		return nil, err
	}
	providers, err := c.ledger.View().Active()
	if err != nil {
		return nil, err
	}
	if uri != "" {
		file, err := n.Stat(ctx, c.id, uri)
		if err != nil {
			return nil, err
		}
		providers = slices.DeleteFunc(providers, func(m bond.Member) bool { return !slices.Contains(file.Holders, m.Node.String()) })
		if len(providers) == 0 {
			return nil, fault.Unavailable.Errorf("no active provider holds %s\nsee `surety stat`, or put it on the channel", file.URI)
		}
	}
	addrs := []string{}
	for _, m := range providers {
		for _, addr := range m.Addrs {
			addrs = append(addrs, addr+"/p2p/"+m.Node.String())
		}
	}
	return addrs, nil
}

// PutFromIPFS has the holders of a bag fetch uri from an IPFS peer, which it
// makes a source of this account's.
func (n *Node) PutFromIPFS(ctx context.Context, on, uri string, o client.IPFSPutOptions, observe Observer) (client.File, error) {
	name, err := cas.ParseName(uri)
	if err != nil {
		return client.File{}, err
	} else if !name.CID.Defined() {
		return client.File{}, fault.Invalid.Errorf("IPFS knows no SHA-1: give the CID that `ipfs add` printed")
	}
	from, err := parsePeer(o.From)
	if err != nil {
		return client.File{}, err
	}
	c, err := n.member(on)
	if err != nil {
		return client.File{}, err
	}
	c.ledger.Sync(ctx)
	bag, err := n.writableBag(c, o.Bag)
	if err != nil {
		return client.File{}, err
	}
	register := bond.RegisterPeer{Peer: from.Peer, Addrs: from.Addrs, Source: true}
	if from, err = n.asSource(c.ledger.View(), register); err != nil {
		return client.File{}, err
	}
	item := bond.Item{Label: o.Name}
	if len(name.Path) > 0 {
		item.Label = cmp.Or(o.Name, name.Path[len(name.Path)-1])
	}
	if item.Object, err = c.peering.Measure(ctx, from, name, observe.phase("reading")); err != nil {
		return client.File{}, err
	}
	if known, _ := c.ledger.View().IPFSPeer(from.Peer); !known.Source || !slices.Equal(known.Addrs, from.Addrs) {
		if err := c.ledger.Submit(ctx, n.keys.Account, register); err != nil {
			return client.File{}, err
		}
		if !known.Source {
			observe.notice("registered IPFS peer %s as a source; this account's bond burns if it serves bad bytes", from.Peer)
			observe.notice("Kubo sends rotten blocks unchecked: run `ipfs config --json Datastore.HashOnRead true`, and restart its daemon")
		}
	}
	holders, err := c.peering.Upload(ctx, bond.Commit{Bag: bag.ID, Items: []bond.Item{item}, Source: from.Peer}, observe.copies())
	if err != nil {
		return client.File{}, err
	}
	warnIfSingle(c, bag.ID, holders, observe)
	file := describeObject(item.Object, item.Label, holders[0])
	file.Local, file.Bags = slices.Contains(holders[0], n.id), append(file.Bags, refOf(bag))
	return file, nil
}

// asSource returns the peer as a would leave it, or why the holders could not fetch from it.
func (n *Node) asSource(view bond.View, a bond.RegisterPeer) (bond.IPFSPeer, error) {
	if err := view.Permits(n.id, bond.ProvideFiles); err != nil {
		return bond.IPFSPeer{}, err
	}
	p, err := view.Registration(n.account, a, bond.TimeOf(time.Now()))
	if err == nil && len(p.Addrs) == 0 {
		err = fault.Invalid.Errorf("IPFS peer %s has no registered address, and the holders must dial it\ngive --from one that `ipfs id` prints", p.Peer)
	}
	return p, err
}
