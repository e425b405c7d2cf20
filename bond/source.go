package bond

import (
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

// BondFor returns the bond that the source of a file of this size needs:
// active providers × size × bandwidth-rate, and at least min-bond. If that
// overflows, it returns the largest Credit.
func (v View) BondFor(size int64) (Credit, error) {
	return find(v, func(s *state) (Credit, error) { return s.bondFor(size) })
}

func (s *state) bondFor(size int64) (Credit, error) {
	if size < 0 {
		return 0, fault.Invalid.Errorf("a file cannot have %d bytes", size)
	}
	settings := s.channel().Settings
	return max(settings.BandwidthRate.times(uint64(size)).times(uint64(len(s.seats()))), settings.MinBond), nil
}

// MaySource applies the source rule: a file may be taken from an active or
// suspended provider, or from the node or an IPFS source of a member who may
// provide files and whose bond is at least BondFor(size). Otherwise it returns
// fault.Refused, saying how much is lacking.
func (v View) MaySource(source peer.ID, size int64) error {
	_, err := find(v, func(s *state) (struct{}, error) { return struct{}{}, s.maySource(source, size) })
	return err
}

func (s *state) maySource(source peer.ID, size int64) error {
	m, node := s.byNode(source)
	if m.State == StateActive || m.State == StateSuspended {
		return nil
	}
	if !node {
		p, err := s.ipfsPeer(source)
		if err != nil {
			return fault.Refused.Errorf("node %s is no member of this channel", source)
		}
		if !p.Source {
			return fault.Refused.Errorf("IPFS peer %s is registered only as a reader", source)
		}
		m = s.member(p.Account)
	}
	if err := m.permits(ProvideFiles); err != nil {
		return err
	}
	bond, err := s.bondFor(size)
	if err == nil && m.Bond < bond {
		err = fault.Refused.Errorf("serving %d bytes takes a bond of %d, and that of node %s is %d short", size, bond, m.Node, bond-m.Bond)
	}
	return err
}
