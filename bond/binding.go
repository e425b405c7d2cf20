package bond

import (
	"crypto/ed25519"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/sign"
)

const (
	nodePurpose      sign.Purpose = "bind-node/1"
	validatorPurpose sign.Purpose = "bind-validator/1"

	// nodeIDPrefix comes before the key in the peer ID of every Ed25519 key.
	nodeIDPrefix = "\x00\x24\x08\x01\x12\x20"
)

// NodeBinding shows that a node's two keys consent to serve an account, so
// that no member can claim another's node.
type NodeBinding struct {
	Node           peer.ID      `cbor:"1,keyasint"`
	Validator      ValidatorKey `cbor:"2,keyasint"`
	NodeProof      []byte       `cbor:"3,keyasint"`
	ValidatorProof []byte       `cbor:"4,keyasint"`
}

// BindNode signs a binding with the node's key and its validator key.
func BindNode(channel ChannelID, account Account, node, validator ed25519.PrivateKey) NodeBinding {
	public := publicKey(node)
	b := NodeBinding{Node: peer.ID(nodeIDPrefix + string(public[:])), Validator: publicKey(validator)}
	b.NodeProof = nodePurpose.Sign(node, channel[:], b.claim(account))
	b.ValidatorProof = validatorPurpose.Sign(validator, channel[:], b.claim(account))
	return b
}

// Verify returns fault.Invalid unless both keys signed b for this channel and account.
func (b NodeBinding) Verify(channel ChannelID, account Account) error {
	node, _ := nodeKey(b.Node)
	if !nodePurpose.Verify(node, channel[:], b.claim(account), b.NodeProof) ||
		!validatorPurpose.Verify(b.Validator[:], channel[:], b.claim(account), b.ValidatorProof) {
		return fault.Invalid.Errorf("the keys of node %s did not sign for account %s on this channel", b.Node, account)
	}
	return nil
}

// claim is what the node's, the validator's and the invite's key each sign.
func (b NodeBinding) claim(account Account) []byte {
	return slices.Concat(account[:], b.Validator[:], []byte(b.Node))
}

func (b NodeBinding) check() error {
	if len(b.NodeProof) != ed25519.SignatureSize || len(b.ValidatorProof) != ed25519.SignatureSize {
		return fault.Invalid.Errorf("the node's binding lacks a signature")
	}
	return checkNode(b.Node)
}

func nodeKey(node peer.ID) (ed25519.PublicKey, bool) {
	public, ok := strings.CutPrefix(string(node), nodeIDPrefix)
	if !ok || len(public) != ed25519.PublicKeySize {
		return nil, false
	}
	return ed25519.PublicKey(public), true
}

func checkNode(node peer.ID) error {
	if _, ok := nodeKey(node); !ok {
		return fault.Invalid.Errorf("the node's ID is not that of an Ed25519 key")
	}
	return nil
}

// bind makes these m's keys, and retires any other node that m had. A key stays
// with its first account for good, which still answers for what an old node did.
func (l *ledger) bind(m *Member, node peer.ID, validator ValidatorKey) error {
	if n, known := get[nodeRecord](l.state, keyNodes.node(node)); !known {
		if err := l.yieldPeer(node); err != nil {
			return err
		}
		put(l, keyNodes.node(node), nodeRecord{Account: m.Account})
	} else if n.Account != m.Account {
		return fault.Refused.Errorf("node %s belongs to account %s: use a new home", node, n.Account)
	}
	if owner, known := get[Account](l.state, keyValidators.id(validator)); !known {
		put(l, keyValidators.id(validator), m.Account)
	} else if owner != m.Account {
		return fault.Refused.Errorf("the node's validator key belongs to account %s: use a new home", owner)
	}
	if old := m.Node; old != "" && old != node {
		m.Addrs, m.Full, m.Live = nil, false, false
		if m.Role == RoleProvider {
			m.URL = ""
		}
		l.endReading(m)
		l.voidAcceptances(old)
		l.purge(keyRemovals.node(old))
	}
	m.Node, m.Validator = node, validator
	return nil
}

// voidAcceptances takes node out of every commitment's Accepted list.
func (l *ledger) voidAcceptances(node peer.ID) {
	n := need[nodeRecord](l.state, keyNodes.node(node))
	l.purge(l.keptBy(node))
	n.Epoch++
	delete(l.epochs, node)
	put(l, keyNodes.node(node), n)
}
