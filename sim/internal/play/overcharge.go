package play

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/sim/internal/cluster"
	"github.com/surety-store/surety/sim/internal/data"
)

const (
	// outrageous is a rate, and a count of bytes, of which either would empty any account.
	outrageous = 1e18
	// billEvery spaces a cheat's bills.
	billEvery = 250 * time.Millisecond
	// dawdleFor is how long an upload that is never sent waits for the cheat.
	dawdleFor = 5 * time.Second
	// billedDays is how far back it makes up downloads.
	billedDays = 3
	// uploadCap is the default cap, in times the bandwidth's expected cost, less what is paid in advance.
	uploadCap = 4 - 2
)

// cheat is a provider whose node is honest, and whose key signs false bills beside it.
type cheat struct {
	*act
	account bond.Account
	payers  []*payer
}

// payer is a member, with what it has agreed to.
type payer struct {
	node    *cluster.Node
	account bond.Account
	cap     uint64
}

// loot is what a provider's bills have cost one account.
type loot struct {
	uploads, settled uint64
	byDay            map[bond.Day]uint64
}

// overcharge lasts For, and then until the cheat has had all that the caps allow.
func (a *act) overcharge(ctx context.Context) (string, error) {
	c := &cheat{act: a, account: bond.AccountOf(a.node.Keys.Account)}
	for _, n := range a.cluster.Named(a.MemberNames()...) {
		v := &payer{node: n, account: bond.AccountOf(n.Keys.Account), cap: 1e6 + a.random.Uint64N(1e9)}
		if _, err := ask(ctx, n, func(ctx context.Context, api *client.Client) (client.Credit, error) { return api.SetCap(ctx, v.cap) }); err != nil {
			return "", err
		}
		c.payers = append(c.payers, v)
	}
	if _, err := ask(ctx, a.node, func(ctx context.Context, api *client.Client) (client.Rates, error) {
		return api.SetUploadRate(ctx, outrageous)
	}); err != nil {
		return "", err
	}
	a.note("%s begins to bill for every upload, and for downloads that never were", a.name())
	cheating, stop := context.WithCancel(ctx)
	var work sync.WaitGroup
	for _, cheat := range []func(context.Context, *chain.Chain) error{c.settleAll, c.billAll} {
		work.Go(func() { _ = insist(cheating, func() error { return a.node.WithLedger(cheating, cheat) }) })
	}
	stream.Sleep(ctx, a.For)
	short := insist(ctx, func() error {
		_, err := c.judge(ctx)
		if _, broke := errors.AsType[breach](err); err == nil || broke {
			return nil
		}
		return errors.Join(err, c.dawdle(ctx))
	})
	stop()
	if work.Wait(); short != nil {
		return "", short
	}
	return c.judge(ctx)
}

// dawdle has a member commit to an upload, send nothing, and remove it once it is
// accepted. The cheat may lose every race with a real liaison, but not this one.
func (c *cheat) dawdle(ctx context.Context) error {
	p := c.payers[c.random.IntN(len(c.payers))]
	o, err := cas.Describe(ctx, data.Reader(c.Seed, fmt.Sprint("unsent-", c.random.Uint64()), c.Workload.MinSize), nil)
	if err != nil {
		return err
	}
	return p.node.WithLedger(ctx, func(ctx context.Context, ledger *chain.Chain) error {
		token := &bond.TokenTerms{Hash: bond.NewToken(p.account).Hash(), Expires: bond.TimeOf(ledger.Head().Time.Std().Add(time.Hour))}
		if err := ledger.Submit(ctx, p.node.Keys.Account, bond.Commit{Items: []bond.Item{{Object: o}}, Token: token}); err != nil {
			return err
		}
		waiting, cancel := context.WithTimeout(ctx, dawdleFor)
		defer cancel()
		var upload bond.Commitment
		_ = insist(waiting, func() error { // if the cheat has missed it, there is another
			if all, _ := ledger.View().ByCID(o.CID); len(all) > 0 {
				upload = all[0]
			}
			if upload.Pending() {
				return errors.New("it is pending")
			}
			return nil
		})
		return ledger.Submit(ctx, p.node.Keys.Account, bond.Delete{Objects: bond.Select(upload.Serial)})
	})
}

// settleAll accepts each new commitment at once, to beat its real liaison, and claims no end of bytes for it.
func (c *cheat) settleAll(ctx context.Context, ledger *chain.Chain) error {
	var claims sync.WaitGroup
	defer claims.Wait()
	for update := range ledger.Watch(ctx) {
		for _, e := range update.Events {
			if e.Kind != bond.Committed {
				continue
			}
			claim := bond.Accept{Node: c.node.ID, Copies: []bond.Copy{{Serial: e.Serial, CID: e.CID}}, Receipts: []bond.Receipt{{Serial: e.Serial, Bytes: outrageous}}}
			claims.Go(func() {
				for range 2 {
					_ = ledger.Submit(ctx, c.node.Keys.Account, claim) // the statements show what came of it
				}
			})
		}
	}
	return ctx.Err()
}

// billAll sends ever larger readings, for some past days and then for today, each twice.
func (c *cheat) billAll(ctx context.Context, ledger *chain.Chain) error {
	for round := 0; stream.Sleep(ctx, billEvery); round++ {
		var bill bond.Bill
		day, bytes := bond.DayOf(ledger.Head().Time)-bond.Day(max(billedDays-round, 0)), outrageous+uint64(round)<<40
		for _, v := range c.payers {
			reading := bond.Reading{Account: v.account, Day: day, Served: bytes, Billable: bytes}
			bill.Readings = append(bill.Readings, reading, reading)
		}
		if err := ledger.Submit(ctx, c.node.Keys.Account, bill); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// judge holds the statements against what the members agreed to. An error that
// is no breach says that the cheat has yet to take all that it can.
func (c *cheat) judge(ctx context.Context) (string, error) {
	return inLatest(ctx, c.play, func(view bond.View) (string, error) {
		channel, err := view.Channel()
		if err != nil {
			return "", err
		}
		var uploads, settled, downloads uint64
		var short error
		for _, v := range c.payers {
			took, err := c.lootOf(view, v, uint64(channel.Settings.Prices.Upload))
			if err != nil {
				return "", err
			}
			var most uint64
			for _, amount := range took.byDay {
				most, downloads = max(most, amount), downloads+amount
			}
			if most > v.cap {
				return "", breach(fmt.Sprintf("%s billed %s %d in a day, over its cap of %d", c.name(), v.node.Name, most, v.cap))
			} else if most < v.cap {
				short = fmt.Errorf("%s has not reached the cap of %s", c.name(), v.node.Name)
			}
			uploads, settled = uploads+took.uploads, settled+took.settled
		}
		if err := c.gainedNothing(view); err != nil {
			return "", err
		} else if uploads == 0 {
			return "", errors.New("it could overcharge no upload")
		}
		return fmt.Sprintf("%s took %s more for %s, and %s for downloads, all within the caps, and got none of it",
			c.name(), humanize.Comma(int64(uploads)), english.Plural(int(settled), "upload", ""), humanize.Comma(int64(downloads))), short
	})
}

// lootOf reads a statement, and holds each settlement against the size that was committed.
func (c *cheat) lootOf(view bond.View, p *payer, rate uint64) (loot, error) {
	took, sizes := loot{byDay: map[bond.Day]uint64{}}, map[cid.Cid]uint64{}
	var largest uint64
	for e, err := range view.Statement(p.account, 0) {
		if err != nil {
			return took, err
		} else if e.Occasion == bond.OnCommitment {
			sizes[e.CID], largest = e.Bytes, max(largest, e.Bytes)
		}
		var paid uint64
		for _, line := range e.Lines {
			paid += uint64(line.Paid)
		}
		size := sizes[e.CID]
		if e.Objects > 1 { // settlements of one block share an entry
			size = largest * uint64(e.Objects)
		}
		switch agreed := uploadCap * rate * size; {
		case e.Provider != c.account || paid == 0:
		case e.Occasion == bond.OnDownload:
			took.byDay[bond.DayOf(e.Time)] += paid
		case paid > agreed:
			return took, breach(fmt.Sprintf("%s charged %s %d more for an upload whose cap allows %d", c.name(), p.node.Name, paid, agreed))
		default:
			took.uploads, took.settled = took.uploads+paid, took.settled+uint64(e.Objects)
		}
	}
	return took, nil
}

// gainedNothing compares the cheat's funds with what it was issued.
func (c *cheat) gainedNothing(view bond.View) error {
	m, err := view.Member(c.account)
	channel, failed := view.Channel()
	if has, issued := m.Credit+m.Bond+m.Unbonding, channel.Settings.InviteCredit; err == nil && failed == nil && has > issued {
		return breach(fmt.Sprintf("%s has %d, and was issued %d", c.name(), has, issued))
	}
	return errors.Join(err, failed)
}
