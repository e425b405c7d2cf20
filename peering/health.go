package peering

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/text"
)

// Health is how well a channel keeps its objects, as this node sees it now.
type Health struct {
	Objects int64
	Short   []Shortfall
	Silent  []peer.ID // active providers that do not answer
	// Providers counts those that are active, suspended, or returning.
	Providers int
}

// Shortfall is an object with fewer copies than it should have.
type Shortfall struct {
	Commitment bond.Commitment
	Copies     int // whole, on active providers that answer
	Wanted     int // its bag's number, or all providers that do not decline it while they are fewer
	Remedy     string
}

// Health goes through every object of the channel, and asks the holders what
// they are doing about the first 256 that each one lacks.
func (s *Service) Health(ctx context.Context) (h Health, _ error) {
	view := s.ledger.View()
	channel, err := view.Channel()
	active, failed := view.Active()
	waiting, failedToo := view.Candidates()
	if err := errors.Join(err, failed, failedToo); err != nil {
		return h, err
	}
	var nodes []peer.ID
	for _, m := range active {
		nodes = append(nodes, m.Node)
	}
	up := s.call(ctx, nodes, nil)
	answers := func(p peer.ID) bool { _, ok := up[p]; return ok }
	h.Silent = slices.DeleteFunc(slices.Clone(nodes), answers)
	h.Providers = len(active) + len(slices.DeleteFunc(waiting, func(m bond.Member) bool { return !m.Served }))

	holders, lacking := map[bond.Serial][]peer.ID{}, map[peer.ID][]bond.Serial{}
	err = s.eachPage(ctx, bond.View.AllCommitments, func(bags *bagCache, page []bond.Commitment) error {
		h.Objects += int64(len(page))
		for _, c := range page {
			bag, err := bags.of(c)
			if err != nil {
				return err
			}
			unwilling := len(slices.DeleteFunc(slices.Clone(c.Declined), func(p peer.ID) bool { return !slices.Contains(nodes, p) }))
			short := Shortfall{Commitment: c, Wanted: min(bag.Copies, max(h.Providers-unwilling, 1))}
			short.Copies = len(slices.DeleteFunc(slices.Clone(c.Accepted), func(p peer.ID) bool { return !answers(p) }))
			if short.Copies >= short.Wanted {
				continue
			}
			h.Short, holders[c.Serial] = append(h.Short, short), bag.Holders
			for _, p := range bag.Holders {
				if answers(p) && !c.Pending() && !slices.Contains(c.Accepted, p) && len(lacking[p]) < maxInquired {
					lacking[p] = append(lacking[p], c.Serial)
				}
			}
		}
		return nil
	})
	if err != nil {
		return h, err
	}
	r := remedies{up, map[peer.ID]map[bond.Serial]string{}, channel.Settings.Values()["offline-grace"]}
	for p, report := range s.call(ctx, slices.Collect(maps.Keys(lacking)), lacking) {
		r.doing[p] = map[bond.Serial]string{}
		for i, doing := range report.Doing[:min(len(report.Doing), len(lacking[p]))] {
			r.doing[p][lacking[p][i]] = text.Safe(doing)
		}
	}
	for i, short := range h.Short {
		h.Short[i].Remedy = cmp.Or(s.beyondRepair(ctx, short.Commitment), r.describe(short, holders[short.Commitment.Serial]))
	}
	return h, nil
}

// beyondRepair says why c gets no more copies, if the channel's list touches it.
func (s *Service) beyondRepair(ctx context.Context, c bond.Commitment) string {
	list, what := s.lists.now().channel, "it"
	entry := listed(list.checkObject(c.Object))
	if entry == nil && !c.Pending() {
		entry, what = listed(s.rule(ctx, list, c.Object, c.Object.CID).Touched), "all of it"
	}
	if entry == nil {
		return ""
	}
	return fmt.Sprintf("it cannot be repaired, for no provider may send %s: %v; have account %.12s remove it, and put again what is not listed", what, entry, c.Payer)
}

// remedies is what is known of the holders.
type remedies struct {
	up    map[peer.ID]progressReport
	doing map[peer.ID]map[bond.Serial]string
	grace string
}

func (r remedies) describe(short Shortfall, holders []peer.ID) string {
	c := short.Commitment
	if c.Pending() && len(holders) == 0 && len(c.Declined) > 0 {
		return "every provider that could hold it declines it: invite another and put it again, or remove it"
	} else if c.Pending() {
		way := "over HTTP"
		if c.Uploader != "" {
			way = "from " + brief(c.Uploader)
		}
		return fmt.Sprintf("it waits for its upload %s, and expires after %s", way, c.Expires.Time.Std().Format("2006-01-02 15:04 MST"))
	}
	var steps []string
	if short.Copies == 0 {
		for _, p := range c.Withheld {
			steps = append(steps, brief(p)+" withholds its copy for its blacklist: `surety blacklist rm` there brings it back, and `surety blacklist erase` destroys it")
		}
	}
	if short.Copies == 0 && len(holders) == 0 && len(c.Declined) > 0 {
		return strings.Join(append(steps, fmt.Sprintf("every provider declines it: invite another and have account %.12s put it again, or remove it", c.Payer)), "; ")
	} else if short.Copies == 0 {
		steps = append(steps, fmt.Sprintf("no provider that answers has it whole: bring one back, or have account %.12s put it again", c.Payer))
	}
	for _, p := range holders {
		_, up := r.up[p]
		doing, asked := r.doing[p][c.Serial]
		switch {
		case !up:
			doing = "does not answer, and is replaced after " + r.grace + " of that"
		case slices.Contains(c.Accepted, p):
			continue
		case !asked:
			doing = "has yet to copy it"
		}
		if up && slices.Contains(c.Damaged, p) {
			doing = "had it damaged, and " + doing
		}
		steps = append(steps, brief(p)+" "+doing)
	}
	if len(holders) < short.Wanted {
		steps = append(steps, fmt.Sprintf("only %d providers can take its bag: bring one back, open a bucket, or invite another", len(holders)))
	}
	return strings.Join(steps, "; ")
}

// brief returns the end of a node's ID, which is where they differ.
func brief(p peer.ID) string {
	id := p.String()
	return "…" + id[max(len(id)-8, 0):]
}
