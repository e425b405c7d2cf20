package meter

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/surety-store/surety/bond"
)

// billEvery is the pause between two rounds of bills.
const billEvery = 3 * time.Second

// bill submits what the ledger lacks. Whether a bill took effect is read from
// the ledger in the next round, so one whose fate is unknown is simply repeated.
func (m *Meter) bill(ctx context.Context) error {
	for batch := range slices.Chunk(m.due(), bond.MaxBatch) {
		if err := m.config.Ledger.Submit(ctx, m.config.Account, bond.Bill{Readings: batch}); err != nil {
			return err
		}
	}
	return nil
}

// due returns the readings to bill, earlier days first: the ledger ignores a day
// before the last that it has. It forgets what is done with.
func (m *Meter) due() (readings []bond.Reading) {
	m.mu.Lock()
	defer m.mu.Unlock()
	today := m.today()
	for a, t := range m.tabs {
		if slices.ContainsFunc(t.days, func(r bond.Reading) bool { return t.unbilled(r) > 0 }) {
			t = m.current(a)
		}
		if !t.forget(today) {
			delete(m.tabs, a)
		}
		for _, r := range t.days {
			if t.inForce && t.unbilled(r) > 0 {
				readings = append(readings, r)
			}
		}
	}
	slices.SortFunc(readings, func(a, b bond.Reading) int { return cmp.Compare(a.Day, b.Day) })
	return readings
}
