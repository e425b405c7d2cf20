package bond

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

// IPFSPeer is an IPFS node for which a member answers with its bond. It is no member.
type IPFSPeer struct {
	Peer    peer.ID  `cbor:"1,keyasint"`
	Account Account  `cbor:"2,keyasint"`
	Addrs   []string `cbor:"3,keyasint,omitempty"`
}

// peerRecord outlasts a registration, so that ending one escapes no report.
type peerRecord struct {
	Peer  IPFSPeer `cbor:"1,keyasint"`
	Ended Time     `cbor:"2,keyasint,omitempty"`
}

// checkPeer admits the two forms of a peer ID: a short key itself, or the SHA-256 of a long one.
func checkPeer(id peer.ID) error {
	const inline, sha256, maxInline = 0x00, 0x12, 42
	if n := len(id) - 2; n > 0 && int(id[1]) == n && (id[0] == inline && n <= maxInline || id[0] == sha256 && n == 32) {
		return nil
	}
	return fault.Invalid.Errorf("the peer's ID is not that of a libp2p key")
}

func (s *state) ipfsPeer(id peer.ID) (IPFSPeer, error) {
	r, ok := get[peerRecord](s, keyPeers.node(id))
	if !ok || r.Ended != 0 {
		return IPFSPeer{}, fault.NotFound.Errorf("no member has registered IPFS peer %s", id)
	}
	return r.Peer, nil
}

// IPFSPeer returns a peer's registration, while it is in force.
func (v View) IPFSPeer(id peer.ID) (IPFSPeer, error) {
	return find(v, func(s *state) (IPFSPeer, error) { return s.ipfsPeer(id) })
}

// IPFSPeers returns the registrations in force, in the order of their accounts.
func (v View) IPFSPeers() ([]IPFSPeer, error) {
	return readIndex(v, keyPeersOf, func(s *state, id peer.ID) IPFSPeer { return need[peerRecord](s, keyPeers.node(id)).Peer })
}

// RegisterPeer makes its signer answer for an IPFS peer, or changes the
// addresses of one that it has registered. It takes no proof of the peer's
// key, so it gives way to a node that joins with that key.
type RegisterPeer struct {
	Peer  peer.ID  `cbor:"1,keyasint"`
	Addrs []string `cbor:"2,keyasint,omitempty"`
}

func (a RegisterPeer) check() error {
	if err := checkPeer(a.Peer); err != nil {
		return err
	}
	return checkAddrs(a.Addrs)
}

func (a RegisterPeer) apply(l *ledger, m Member) error {
	_, node := get[nodeRecord](l.state, keyNodes.node(a.Peer))
	old, known := get[peerRecord](l.state, keyPeers.node(a.Peer))
	current, others := known && old.Ended == 0, known && old.Peer.Account != m.Account
	switch {
	case node:
		return fault.Refused.Errorf("%s is or was a node of this channel: give the ID that `ipfs id` prints", a.Peer)
	case others && current:
		return fault.Refused.Errorf("account %.12s has registered IPFS peer %s: it, or the channel's owner, can unregister it", old.Peer.Account, a.Peer)
	case others && l.lingers(old):
		return fault.Refused.Errorf("account %.12s answers for IPFS peer %s until %s, and while a report on it is open: try again then",
			old.Peer.Account, a.Peer, old.Ended.add(l.channel.Settings.ReportWindow).text())
	case current && slices.Equal(old.Peer.Addrs, a.Addrs):
		return nil
	case !current && len(l.keys(keyPeersOf.id(m.Account), maxPeers)) == maxPeers:
		return fault.Refused.Errorf("this account has %d IPFS peers, which is the limit: unregister one", maxPeers)
	}
	put(l, keyPeers.node(a.Peer), peerRecord{Peer: IPFSPeer{a.Peer, m.Account, a.Addrs}})
	put(l, keyPeersOf.id(m.Account).node(a.Peer), a.Peer)
	l.emit(Event{Kind: PeerChanged, Account: m.Account, Node: a.Peer})
	return nil
}

// lingers reports whether an ended registration is too fresh for another
// account to take the blame in its place.
func (l *ledger) lingers(r peerRecord) bool {
	return l.block.Time < r.Ended.add(l.channel.Settings.ReportWindow) ||
		slices.ContainsFunc(list[OpenReport](l.state, keyReports.id(r.Peer.Account)), func(o OpenReport) bool { return o.Node == r.Peer.Peer })
}

// UnregisterPeer ends a registration. Its member signs it, or the owner.
// Reports on the peer still fall on that member.
type UnregisterPeer struct {
	Peer peer.ID `cbor:"1,keyasint"`
}

func (a UnregisterPeer) check() error { return checkPeer(a.Peer) }

func (a UnregisterPeer) apply(l *ledger, m Member) error {
	p, err := l.ipfsPeer(a.Peer)
	if err == nil && p.Account != m.Account {
		err = l.ownerOnly(m, "unregister another member's IPFS peer")
	}
	if err == nil {
		l.unregister(a.Peer)
	}
	return err
}

// unregister ends id's registration, if it has one.
func (l *ledger) unregister(id peer.ID) {
	p, err := l.ipfsPeer(id)
	if err != nil {
		return
	}
	put(l, keyPeers.node(id), peerRecord{IPFSPeer{Peer: id, Account: p.Account}, l.block.Time})
	l.remove(keyPeersOf.id(p.Account).node(id))
	l.emit(Event{Kind: PeerChanged, Account: p.Account, Node: id})
}

// ownSource returns nil if id is m's IPFS peer, and may be the source of so many bytes.
func (s *state) ownSource(m Member, id peer.ID, size int64) error {
	if p, err := s.ipfsPeer(id); err != nil || p.Account != m.Account {
		return fault.Refused.Errorf("%s is no IPFS peer of this account: register it first", id)
	}
	return s.maySource(id, size)
}

// answering returns the accounts on which a report on id falls. They are two
// for a while after an IPFS peer's key has joined as another account's node.
func (l *ledger) answering(id peer.ID) (accounts []Account) {
	n, node := get[nodeRecord](l.state, keyNodes.node(id))
	if node {
		accounts = append(accounts, n.Account)
	}
	if r, ok := get[peerRecord](l.state, keyPeers.node(id)); ok && (!node || r.Peer.Account != n.Account && l.lingers(r)) {
		accounts = append(accounts, r.Peer.Account)
	}
	return accounts
}
