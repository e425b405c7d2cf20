package bond

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

// IPFSPeer is an IPFS node that a member has registered. It is no member.
type IPFSPeer struct {
	Peer    peer.ID  `cbor:"1,keyasint"`
	Account Account  `cbor:"2,keyasint"`
	Addrs   []string `cbor:"3,keyasint,omitempty"` // the newest first
	Reader  bool     `cbor:"4,keyasint,omitempty"` // it may read as its member does
	Source  bool     `cbor:"5,keyasint,omitempty"` // holders may fetch from it, and its member's bond answers for it
}

func (p IPFSPeer) inForce() bool { return p.Reader || p.Source }

// peerRecord outlasts a source's registration, so that ending one escapes no
// report and no witness.
type peerRecord struct {
	Peer  IPFSPeer `cbor:"1,keyasint"`
	Ended Time     `cbor:"2,keyasint,omitempty"` // when it ceased to be a source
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
	if !ok || !r.Peer.inForce() {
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

// AnsweredFor returns an IPFS peer for which a member's bond answers at that
// time: a source, or one that lingers, with its last addresses.
func (v View) AnsweredFor(id peer.ID, at Time) (IPFSPeer, error) {
	return find(v, func(s *state) (IPFSPeer, error) {
		if r, answered := s.answeredFor(id, at); answered {
			return r.Peer, nil
		}
		return IPFSPeer{}, fault.NotFound.Errorf("no member answers for IPFS peer %s", id)
	})
}

// answeredFor returns id's record, if any, and whether it is a source or lingers.
func (s *state) answeredFor(id peer.ID, at Time) (peerRecord, bool) {
	r, _ := get[peerRecord](s, keyPeers.node(id))
	if r.Ended == 0 {
		return r, r.Peer.Source
	}
	return r, at < s.lingersUntil(r) ||
		slices.ContainsFunc(list[OpenReport](s, keyReports.id(r.Peer.Account)), func(o OpenReport) bool { return o.Node == id })
}

func (s *state) lingersUntil(r peerRecord) Time {
	return r.Ended.add(s.channel().Settings.ReportWindow)
}

// RegisterPeer makes an IPFS peer its signer's reader, or else its source, and
// leaves it any role that it has. It takes no proof of the peer's key.
type RegisterPeer struct {
	Peer peer.ID `cbor:"1,keyasint"`
	// Addrs go before those that the peer has, of which the oldest beyond MaxAddrs are dropped.
	Addrs  []string `cbor:"2,keyasint,omitempty"`
	Source bool     `cbor:"3,keyasint,omitempty"`
}

func (a RegisterPeer) check() error {
	if err := checkPeer(a.Peer); err != nil {
		return err
	}
	return checkAddrs(a.Addrs)
}

// Registration returns what a would make of its peer at that time, or its refusal.
func (v View) Registration(signer Account, a RegisterPeer, at Time) (IPFSPeer, error) {
	if err := a.check(); err != nil {
		return IPFSPeer{}, err
	}
	r, err := find(v, func(s *state) (peerRecord, error) { return a.outcome(s, signer, at) })
	return r.Peer, err
}

func (a RegisterPeer) outcome(s *state, signer Account, at Time) (peerRecord, error) {
	_, node := get[nodeRecord](s, keyNodes.node(a.Peer))
	r, answered := s.answeredFor(a.Peer, at)
	current, others := r.Peer.inForce(), r.Peer.Account != signer
	switch {
	case node:
		return r, fault.Refused.Errorf("%s is or was a node of this channel: give the ID that `ipfs id` prints", a.Peer)
	case others && current:
		return r, fault.Refused.Errorf("account %.12s has registered IPFS peer %s: it, or the channel's owner, can unregister it", r.Peer.Account, a.Peer)
	case others && answered:
		return r, fault.Refused.Errorf("account %.12s answers for IPFS peer %s until %s, and while a report on it is open: try again then",
			r.Peer.Account, a.Peer, s.lingersUntil(r).text())
	case !current && len(s.keys(keyPeersOf.id(signer), maxPeers)) == maxPeers:
		return r, fault.Refused.Errorf("this account has %d IPFS peers, which is the limit: unregister one", maxPeers)
	case !current && !answered:
		r = peerRecord{Peer: IPFSPeer{Peer: a.Peer, Account: signer}}
	}
	if a.Source {
		r.Peer.Source, r.Ended = true, 0
	} else {
		r.Peer.Reader = true
	}
	var addrs []string
	for _, addr := range slices.Concat(a.Addrs, r.Peer.Addrs) {
		if len(addrs) < MaxAddrs && !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	r.Peer.Addrs = addrs
	return r, nil
}

func (a RegisterPeer) apply(l *ledger, m Member) error {
	r, err := a.outcome(l.state, m.Account, l.block.Time)
	if err != nil {
		return err
	}
	if old, _ := l.ipfsPeer(a.Peer); old.Reader == r.Peer.Reader && old.Source == r.Peer.Source && slices.Equal(old.Addrs, r.Peer.Addrs) {
		return nil
	}
	put(l, keyPeers.node(a.Peer), r)
	put(l, keyPeersOf.id(m.Account).node(a.Peer), a.Peer)
	l.emit(Event{Kind: PeerChanged, Account: m.Account, Node: a.Peer})
	return nil
}

// UnregisterPeer ends both roles of a peer. Its member signs it, or the owner.
// A source then lingers: reports on it still fall on that member.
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
	r, answered := l.answeredFor(id, l.block.Time)
	if !r.Peer.inForce() {
		return
	}
	if r.Peer.Source {
		r.Ended = l.block.Time
	}
	if r.Peer.Reader, r.Peer.Source = false, false; answered {
		put(l, keyPeers.node(id), r)
	} else {
		l.remove(keyPeers.node(id))
	}
	l.remove(keyPeersOf.id(r.Peer.Account).node(id))
	l.emit(Event{Kind: PeerChanged, Account: r.Peer.Account, Node: id})
}

// yieldPeer makes way for a node with id's key. A key that a bond answers for
// cannot: a report does not say when its bytes were sent, so either the source's
// member would pay for the node's lies, or it could leave its own to a puppet.
func (l *ledger) yieldPeer(id peer.ID) error {
	r, answered := l.answeredFor(id, l.block.Time)
	if answered {
		return fault.Refused.Errorf("account %.12s answers for %s as an IPFS source: use a new home, or have it unregistered and wait for report-window",
			r.Peer.Account, id)
	}
	if r.Peer.inForce() {
		l.unregister(id)
	} else if r.Ended != 0 {
		l.remove(keyPeers.node(id))
	}
	return nil
}

// ownSource returns nil if id is m's source, and may be that of so many bytes.
func (s *state) ownSource(m Member, id peer.ID, size int64) error {
	if p, _ := s.ipfsPeer(id); !p.Source || p.Account != m.Account {
		return fault.Refused.Errorf("%s is no IPFS source of this account: register it first, as `surety ipfs put` does", id)
	}
	return s.maySource(id, size)
}

// answering returns the account on which a report on id falls.
func (l *ledger) answering(id peer.ID) (Account, error) {
	if n, ok := get[nodeRecord](l.state, keyNodes.node(id)); ok {
		return n.Account, nil
	}
	r, answered := l.answeredFor(id, l.block.Time)
	switch {
	case answered:
		return r.Peer.Account, nil
	case r.Peer.Peer != "":
		return Account{}, fault.Refused.Errorf("IPFS peer %s is no source, so no bond answers for it", id)
	}
	return Account{}, fault.NotFound.Errorf("node %s was never in this channel", id)
}
