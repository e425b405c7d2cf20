package api

import (
	"context"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/node"
	"github.com/surety-store/surety/internal/wire"
)

type (
	quoting struct {
		HowToPut
		Paths []string `query:"path,explode" doc:"Absolute, on the node's machine; without any, the body is one file"`
	}
	readingCredit struct {
		OnChannel
		Member string `query:"member" doc:"An account, its start, or a node's ID; by default this node's account"`
		Last   uint64 `query:"last" doc:"How many of the latest entries; by default all that the ledger keeps"`
	}
	issuing struct {
		OnChannel
		Member string `query:"member" required:"true"`
		Amount uint64 `query:"amount" required:"true"`
	}
	capping struct {
		OnChannel
		Amount uint64 `query:"amount" required:"true"`
	}
	proposing struct {
		OnChannel
		Price string `query:"price"`
		Value string `query:"value" doc:"An amount, or for the allowance a size"`
	}
	rating struct {
		OnChannel
		Rate uint64 `query:"rate" required:"true"`
	}
)

func (s *Server) routeCredit(api *routes) {
	n := s.node
	long(api, "POST quote", "Tell what a put would cost", func(w work, in *quoting) (client.Quote, error) {
		inputs := []node.Input{w.input("")}
		if len(in.Paths) > 0 {
			inputs = node.InputsAt(in.Paths)
		}
		if err := wire.CheckPaths(len(inputs)); err != nil {
			return client.Quote{}, err
		}
		return n.Quote(w.ctx, in.Channel, inputs, in.options(), w.observe)
	})
	quick(api, "GET credit", "Show an account's balance and statement", func(_ context.Context, in *readingCredit) (client.Credit, error) {
		return n.Credit(in.Channel, client.CreditOptions{Member: in.Member, Last: in.Last})
	})
	quick(api, "POST credit", "Issue credit to a member", func(ctx context.Context, in *issuing) (client.Member, error) {
		return n.IssueCredit(ctx, in.Channel, in.Member, in.Amount)
	})
	quick(api, "POST cap", "Set what one provider can bill this account in a day", func(ctx context.Context, in *capping) (client.Credit, error) {
		return n.SetCap(ctx, in.Channel, in.Amount)
	})
	quick(api, "GET rates", "Show the prices", func(_ context.Context, in *OnChannel) (client.Rates, error) {
		return n.Rates(in.Channel)
	})
	quick(api, "POST rates", "Vote for a price", func(ctx context.Context, in *proposing) (client.Rates, error) {
		return n.ProposePrice(ctx, in.Channel, in.Price, in.Value)
	})
	quick(api, "POST upload-rate", "Publish this provider's upload rate", func(ctx context.Context, in *rating) (client.Rates, error) {
		return n.SetUploadRate(ctx, in.Channel, new(bond.Credit(in.Rate)))
	})
	quick(api, "DELETE upload-rate", "Follow the channel's upload price", func(ctx context.Context, in *OnChannel) (client.Rates, error) {
		return n.SetUploadRate(ctx, in.Channel, nil)
	})
}
