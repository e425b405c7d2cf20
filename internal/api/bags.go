package api

import (
	"context"

	"github.com/surety-store/surety/client"
)

// AboutBag is the parameters of a request about one bag. huma needs it exported.
type AboutBag struct {
	OnChannel
	Bag string `query:"bag" doc:"A name or a number; by default the account's first"`
}

type (
	listingBags struct {
		OnChannel
		All    bool   `query:"all"`
		Bucket uint64 `query:"bucket"`
	}
	changingBag struct {
		AboutBag
		Body client.BagChange
	}
	deletingBag struct {
		AboutBag
		Force bool `query:"force"`
	}
	bucketList struct {
		Buckets []uint64 `json:"buckets" doc:"Empty leaves the choice to the ledger"`
	}
	assigning struct {
		AboutBag
		Body bucketList
	}
	policy struct {
		Kind     string `json:"kind"`
		Replicas string `json:"replicas"`
	}
)

func (s *Server) routeBags(api *routes) {
	n := s.node
	quick(api, "GET bags", "List bags", func(ctx context.Context, in *listingBags) ([]client.Bag, error) {
		return n.Bags(ctx, in.Channel, client.BagFilter{All: in.All, Bucket: in.Bucket})
	})
	long(api, "POST bags", "Create a bag", func(w work, in *withBody[client.BagOptions]) (client.Bag, error) {
		return n.CreateBag(w.ctx, in.Channel, in.Body, w.observe)
	})
	quick(api, "GET bag", "Describe a bag", func(_ context.Context, in *AboutBag) (client.Bag, error) {
		return n.Bag(in.Channel, in.Bag)
	})
	quick(api, "GET bag-files", "List a bag's objects", func(ctx context.Context, in *AboutBag) ([]client.File, error) {
		return n.ListBag(ctx, in.Channel, in.Bag)
	})
	long(api, "PATCH bag", "Change a bag", func(w work, in *changingBag) (client.Bag, error) {
		return n.UpdateBag(w.ctx, in.Channel, in.Bag, in.Body, w.observe)
	})
	long(api, "DELETE bag", "Delete a bag", func(w work, in *deletingBag) (client.Bag, error) {
		return n.DeleteBag(w.ctx, in.Channel, in.Bag, in.Force, w.observe)
	})
	quick(api, "POST bag-owner", "Take a bag that was offered", func(ctx context.Context, in *AboutBag) (client.Bag, error) {
		return n.TakeBag(ctx, in.Channel, in.Bag)
	})
	quick(api, "POST bag-buckets", "Assign a bag to buckets", func(ctx context.Context, in *assigning) (client.Bag, error) {
		return n.AssignBag(ctx, in.Channel, in.Bag, in.Body.Buckets)
	})
	long(api, "POST move", "Move objects to another bag", func(w work, in *withBody[client.MoveOptions]) (client.Move, error) {
		return n.Move(w.ctx, in.Channel, in.Body, w.observe)
	}, listing)
	quick(api, "GET policies", "Read the creation policies", func(_ context.Context, in *OnChannel) (map[string]string, error) {
		return n.Policies(in.Channel)
	})
	quick(api, "POST policies", "Change a creation policy", func(ctx context.Context, in *withBody[policy]) (map[string]string, error) {
		return n.SetPolicy(ctx, in.Channel, in.Body.Kind, in.Body.Replicas)
	})
	quick(api, "POST rebalance", "Even out the providers' loads", func(ctx context.Context, in *OnChannel) ([]client.Bucket, error) {
		return n.Rebalance(ctx, in.Channel)
	})
}
