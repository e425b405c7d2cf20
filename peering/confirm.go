package peering

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

// slowestCheck is the rate, in bytes a second, at which a holder must hash its copy.
const slowestCheck = 4 << 20

// shed gives up this node's copy once each holder has hashed its own. An
// acceptance may be old, and its holder lost or its disk rotten since.
func (s *Service) shed(ctx context.Context, l lane, job *job, c bond.Commitment) error {
	if l == quickLane && c.Object.DAGSize > smallObject {
		s.duties.add(bulkLane, job.id)
		return errOtherLane
	}
	for _, p := range s.holdersOf(c) {
		if err := s.confirm(ctx, p, c); err != nil {
			return fault.Unavailable.Errorf("holder %s has not confirmed its copy, so this one stays: %w", p, err)
		}
	}
	tell(ctx, s, s.say.spare, job, c.Serial)
	return nil
}

func (s *Service) confirm(ctx context.Context, holder peer.ID, c bond.Commitment) error {
	if !s.net.Connected(holder) {
		return errors.New("it is not connected")
	}
	conn, done, err := stream.Dial(ctx, s.net, holder, confirmProtocol)
	if err != nil {
		return err
	}
	defer done()
	conn.Timeout += time.Duration(c.Object.DAGSize/slowestCheck) * time.Second
	if err := stream.Send(conn, c.Serial); err != nil {
		return err
	}
	answer, err := stream.Receive[fault.Wire](conn)
	return errors.Join(err, answer.Err())
}

// handleConfirm hashes an object for a node that is about to give up its copy.
func (s *Service) handleConfirm(ctx context.Context, conn *stream.Conn) error {
	n, err := stream.Receive[bond.Serial](conn)
	if err != nil {
		return err
	}
	c, _ := s.ledger.View().BySerial(n) // one that is gone has no one on record
	if !keeps(c, conn.Peer) && !slices.Contains(c.Withheld, conn.Peer) {
		err = fault.Refused.Errorf("it has no record of this node's copy")
	} else if entry := s.barring(ctx, s.lists.now().own, c); entry != nil {
		err = entry // this copy is about to be withheld
	} else if !s.stored(c) || s.store.Check(ctx, c.Object.CID, nil) != nil {
		s.duties.add(quickLane, c.Object.CID)
		err = fault.Unavailable.Errorf("its copy is not whole")
	}
	return stream.Send(conn, fault.ToWire(err))
}
