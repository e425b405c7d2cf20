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

// Awaited returns a Holder that reads for a user, so that repair yields to it.
func (m *Meter) Awaited() Reader { return Reader{meter: m, class: awaited} }

// Repairer returns a Holder that makes a copy for which no one waits.
func (m *Meter) Repairer() Reader { return Reader{meter: m, class: repair} }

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
func (r Reader) Send(ctx context.Context, size int64, write func(piece int64) (int64, error)) (int64, error) {
	p, err := r.Reserve(ctx, size)
	if err != nil {
		return 0, err
	}
	defer p.Close()
	return p.send(size, write)
}

// Write is Send for bytes in memory.
func (r Reader) Write(ctx context.Context, w io.Writer, data []byte) (int, error) {
	p, err := r.Reserve(ctx, int64(len(data)))
	if err != nil {
		return 0, err
	}
	defer p.Close()
	return p.To(w).Write(data)
}

// Parcel is bytes that a reader can pay for, and that are yet to leave.
type Parcel struct {
	reader     Reader
	life       context.Context
	size, sent int64
}

// Reserve is the first half of Send, for a caller that must know of a refusal
// before it announces the bytes. Close must follow.
func (r Reader) Reserve(ctx context.Context, size int64) (*Parcel, error) {
	if r.class == account {
		if err := r.meter.hold(ctx, r.account, uint64(size), true); err != nil {
			return nil, err
		}
	}
	return &Parcel{reader: r, life: ctx, size: size}, nil
}

// Close counts the bytes that have left.
func (p *Parcel) Close() {
	if r := p.reader; r.class == account {
		r.meter.settle(r.account, uint64(p.size), uint64(p.sent))
	}
}

// To returns where to write the parcel's bytes, which go on to w as the bandwidth allows.
func (p *Parcel) To(w io.Writer) io.Writer { return parcelWriter{p, w} }

type parcelWriter struct {
	*Parcel
	to io.Writer
}

func (w parcelWriter) Write(data []byte) (int, error) {
	sent, err := w.send(int64(len(data)), func(piece int64) (int64, error) {
		n, err := w.to.Write(data[:piece])
		data = data[n:]
		return int64(n), err
	})
	return int(sent), err
}

func (p *Parcel) send(size int64, write func(piece int64) (int64, error)) (sent int64, _ error) {
	r := p.reader
	if r.meter == nil {
		return write(size)
	}
	for sent < size {
		piece, err := r.meter.config.Limiter.wait(p.life, r.class, size-sent)
		if err != nil {
			return sent, err
		}
		n, err := write(piece)
		if sent, p.sent = sent+n, p.sent+n; err != nil || n < piece {
			return sent, err
		}
	}
	return sent, nil
}
