package meter

import (
	"context"
	"io"

	"github.com/surety-store/surety/bond"
)

// Reader is someone to whom bytes are sent. The zero value is neither counted nor limited.
type Reader struct {
	meter   *Meter
	class   class
	account bond.Account
}

// Account returns a reader whose bytes count for an account.
func (m *Meter) Account(a bond.Account) Reader { return Reader{m, account, a} }

// Holder returns the node of a provider or a distributor, which reads for free.
func (m *Meter) Holder() Reader { return Reader{meter: m, class: holder} }

// Anonymous returns a reader with no account, which gets the bandwidth that is left.
func (m *Meter) Anonymous() Reader { return Reader{meter: m, class: anonymous} }

// Affords returns fault.Refused, with the amount that is lacking, if Send would refuse that size now.
func (r Reader) Affords(ctx context.Context, size int64) error {
	if r.class != account {
		return nil
	}
	return r.meter.hold(ctx, r.account, uint64(size), false)
}

// Send has write send size bytes, in pieces as the bandwidth allows, and counts
// those that it says it sent. If the reader cannot pay for all, it sends none.
func (r Reader) Send(ctx context.Context, size int64, write func(piece int64) (int64, error)) (sent int64, err error) {
	if r.meter == nil {
		return write(size)
	}
	if r.class == account {
		if err := r.meter.hold(ctx, r.account, uint64(size), true); err != nil {
			return 0, err
		}
		defer func() { r.meter.settle(r.account, uint64(size), uint64(sent)) }()
	}
	for sent < size {
		piece, err := r.meter.config.Limiter.wait(ctx, r.class, size-sent)
		if err != nil {
			return sent, err
		}
		n, err := write(piece)
		if sent += n; err != nil || n < piece {
			return sent, err
		}
	}
	return sent, nil
}

// Write is Send for bytes in memory.
func (r Reader) Write(ctx context.Context, w io.Writer, p []byte) (int, error) {
	sent, err := r.Send(ctx, int64(len(p)), func(piece int64) (int64, error) {
		n, err := w.Write(p[:piece])
		p = p[n:]
		return int64(n), err
	})
	return int(sent), err
}
