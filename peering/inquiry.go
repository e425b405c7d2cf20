package peering

import (
	"context"
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// maxInquired is how many objects one inquiry is about, and maxDoing the bytes of each answer.
	maxInquired = 256
	maxDoing    = 200
)

// inquiry asks a provider whether it is there, and what it does about some objects.
type inquiry struct {
	Serials []bond.Serial `cbor:"1,keyasint,omitempty"`
}

type progressReport struct {
	Height bond.Height `cbor:"1,keyasint"`
	Doing  []string    `cbor:"2,keyasint,omitempty"` // for each object asked about
}

func (s *Service) handleInquiry(_ context.Context, c *stream.Conn) error {
	q, err := stream.Receive[inquiry](c)
	if err != nil {
		return err
	}
	return stream.Send(c, s.progressOf(q.Serials))
}

func (s *Service) inquire(ctx context.Context, p peer.ID, serials []bond.Serial) (progressReport, error) {
	if p == s.self {
		return s.progressOf(serials), nil
	}
	c, done, err := stream.Dial(ctx, s.net, p, inquiryProtocol)
	if err != nil {
		return progressReport{}, err
	}
	defer done()
	if err := stream.Send(c, inquiry{serials}); err != nil {
		return progressReport{}, err
	}
	c.MaxMessage = 2 * maxInquired * maxDoing
	return stream.Receive[progressReport](c)
}

func (s *Service) progressOf(serials []bond.Serial) progressReport {
	report, view := progressReport{Height: s.ledger.Head().Height}, s.ledger.View()
	for _, n := range serials[:min(len(serials), maxInquired)] {
		doing := "is catching up with the ledger"
		if c, err := view.BySerial(n); err == nil {
			doing = s.doing(c)
		}
		report.Doing = append(report.Doing, doing[:min(len(doing), maxDoing)])
	}
	return report
}

// doing says how this node stands with an object. It keeps this machine's own
// failures, and their paths, to itself.
func (s *Service) doing(c bond.Commitment) string {
	have, active := s.jobs.progress(c.Object.CID)
	switch err := s.duties.trouble(c.Object.CID); {
	case s.stored(c):
		return "has it, and is recording that"
	case active && have > 0:
		return fmt.Sprintf("is copying it: %s of %s", humanize.IBytes(uint64(have)), humanize.IBytes(uint64(c.Object.Size)))
	case err == nil || errors.Is(err, errAwaitingUpload) || errors.Is(err, errUnderWay):
		return "will copy it next"
	case errors.Is(err, cas.ErrFull):
		return "has no room for it"
	case fault.Of(err) == fault.Other || fault.Of(err) == fault.Refused:
		return "cannot store it, and its log says why"
	default:
		return "finds no source, and keeps trying"
	}
}
