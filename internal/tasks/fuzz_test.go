package tasks

import (
	"testing"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/codec/codectest"
)

func FuzzMessages(f *testing.F) {
	codectest.Fuzz(f,
		codectest.Of(Function{ID: "sum", Type: Pure}, func(_ *testing.T, fn Function) { _ = fn.check() }),
		codectest.Of(order{}, nil),
		codectest.Of(report{}, nil),
		codectest.Of(finding{}, nil),
		codectest.Of(standing{}, nil),
		codectest.Of(record{Result: []byte("1"), Signer: bond.Account{9}}, func(t *testing.T, r record) {
			if r.verify(bond.ChannelID{}, r.Subject) == nil {
				t.Fatalf("a forged result passes: %+v", r)
			}
		}),
	)
}
