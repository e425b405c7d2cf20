package node

import (
	"cmp"
	"context"
	"math"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/bill"
	"github.com/surety-store/surety/internal/fault"
)

// Quote returns what a put of the inputs would cost. It keeps nothing of them.
func (n *Node) Quote(ctx context.Context, on string, inputs []Input, o client.PutOptions, observe Observer) (client.Quote, error) {
	if o.Local {
		return client.Quote{}, fault.Invalid.Errorf("a local put is free: give --dry-run or --local, not both")
	}
	c, bag, err := n.destination(ctx, on, o)
	if err == nil {
		err = markCARs(inputs, o)
	}
	if err != nil {
		return client.Quote{}, err
	}
	hashed := n.newIntake(cas.Hold{Channel: c.id, Reason: cas.Own, Label: o.Name})
	defer hashed.close()
	hashed.trial = true
	items, err := hashed.store(ctx, inputs, observe)
	if err != nil {
		return client.Quote{}, err
	}
	c.ledger.Sync(ctx)
	head, commit := c.ledger.Head(), bond.Commit{Bag: bag.ID, Items: items, Cap: bond.Credit(o.Cap)}
	if err := c.peering.CheckCommit(ctx, commit); err != nil {
		return client.Quote{}, err
	}
	q, err := c.ledger.View().Quote(n.account, commit, bond.Block{Height: head.Height + 1, Time: head.Time})
	return bill.Quote(q), err
}

// Credit returns a member's balance and statement.
func (n *Node) Credit(on string, o client.CreditOptions) (client.Credit, error) {
	c, err := n.member(on)
	if err != nil {
		return client.Credit{}, err
	}
	account, err := c.findMember(cmp.Or(o.Member, n.account.String()))
	if err != nil {
		return client.Credit{}, err
	}
	return bill.Credit(c.ledger.View(), account, cmp.Or(o.Last, math.MaxUint64))
}

// IssueCredit makes new credit for a member.
func (n *Node) IssueCredit(ctx context.Context, on, who string, amount uint64) (client.Member, error) {
	return n.act(ctx, on, who, func(a bond.Account) bond.Action { return bond.Issue{To: a, Amount: bond.Credit(amount)} })
}

// SetCap sets the most that one provider can bill this account in a day.
func (n *Node) SetCap(ctx context.Context, on string, amount uint64) (client.Credit, error) {
	c, err := n.member(on)
	if err == nil {
		err = c.ledger.Submit(ctx, n.keys.Account, bond.SetCap{Cap: bond.Credit(amount)})
	}
	if err != nil {
		return client.Credit{}, err
	}
	return bill.Credit(c.ledger.View(), n.account, 0)
}

// Rates returns a channel's prices.
func (n *Node) Rates(on string) (client.Rates, error) {
	c, err := n.member(on)
	if err != nil {
		return client.Rates{}, err
	}
	return bill.Rates(c.ledger.View(), c.ledger.Head().Time)
}

// ProposePrice gives this provider's vote for a price.
func (n *Node) ProposePrice(ctx context.Context, on, name, typed string) (client.Rates, error) {
	price, err := bond.ParsePrice(name)
	if err != nil {
		return client.Rates{}, err
	}
	value, err := price.Parse(typed)
	if err != nil {
		return client.Rates{}, err
	}
	return n.changeRates(ctx, on, bond.Vote{Price: price, Value: value})
}

// SetUploadRate publishes this provider's rate, or with nil has it follow the channel's price.
func (n *Node) SetUploadRate(ctx context.Context, on string, rate *bond.Credit) (client.Rates, error) {
	return n.changeRates(ctx, on, bond.SetUploadRate{Rate: rate})
}

func (n *Node) changeRates(ctx context.Context, on string, change bond.Action) (client.Rates, error) {
	c, err := n.member(on)
	if err == nil {
		err = c.ledger.Submit(ctx, n.keys.Account, change)
	}
	if err != nil {
		return client.Rates{}, err
	}
	return n.Rates(on)
}
