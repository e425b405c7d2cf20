package api

import (
	"context"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
)

// AboutFamily is the parameters of a request about one family. huma needs it exported.
type AboutFamily struct {
	OnChannel
	Family string `query:"family" doc:"A name or a number"`
}

// AboutFamilyBucket is the parameters of a request about a family's bucket. huma needs it exported.
type AboutFamilyBucket struct {
	OnChannel
	Bucket bond.FamilyBucketID `query:"bucket"`
}

// AboutOperator is the parameters of a request about a bucket's operator. huma needs it exported.
type AboutOperator struct {
	AboutFamilyBucket
	Member string `query:"member" doc:"An account or a node; by default this node's account"`
}

// AboutKind is the parameters of a request about a kind of bag. huma needs it exported.
type AboutKind struct {
	OnChannel
	Kind string `query:"kind"`
}

type (
	toFamily[B any] struct {
		AboutFamily
		Body B
	}
	toFamilyBucket[B any] struct {
		AboutFamilyBucket
		Body B
	}
	describingOperator struct {
		AboutOperator
		Body struct {
			Metadata string `json:"metadata"`
		}
	}
	settingShares struct {
		AboutKind
		Body client.Shares
	}
)

func (s *Server) routeDistribution(api *routes) {
	s.routeServices(api)
	s.routeFamilies(api)
	s.routeDistributors(api)
}

func (s *Server) routeFamilies(api *routes) {
	n := s.node
	quick(api, "GET families", "List the families", func(_ context.Context, in *OnChannel) ([]client.Family, error) {
		return n.Families(in.Channel)
	})
	quick(api, "POST families", "Create a family", func(ctx context.Context, in *withBody[client.FamilyChange]) (client.Family, error) {
		return n.CreateFamily(ctx, in.Channel, in.Body)
	})
	quick(api, "PATCH family", "Change a family", func(ctx context.Context, in *toFamily[client.FamilyChange]) (client.Family, error) {
		return n.UpdateFamily(ctx, in.Channel, in.Family, in.Body)
	})
	quick(api, "DELETE family", "Delete an empty family", func(ctx context.Context, in *AboutFamily) (client.Family, error) {
		return n.DeleteFamily(ctx, in.Channel, in.Family)
	})
	quick(api, "GET family-buckets", "List the buckets of a family, or of all", func(_ context.Context, in *AboutFamily) ([]client.FamilyBucket, error) {
		return n.FamilyBuckets(in.Channel, in.Family)
	})
	quick(api, "POST family-buckets", "Create a family's bucket", func(ctx context.Context, in *toFamily[client.FamilyBucketChange]) (client.FamilyBucket, error) {
		return n.CreateFamilyBucket(ctx, in.Channel, in.Family, in.Body)
	})
	quick(api, "GET family-bucket", "Describe a family's bucket", func(_ context.Context, in *AboutFamilyBucket) (client.FamilyBucket, error) {
		return n.FamilyBucket(in.Channel, in.Bucket)
	})
	quick(api, "PATCH family-bucket", "Change a family's bucket", func(ctx context.Context, in *toFamilyBucket[client.FamilyBucketChange]) (client.FamilyBucket, error) {
		return n.UpdateFamilyBucket(ctx, in.Channel, in.Bucket, in.Body)
	})
	quick(api, "DELETE family-bucket", "Delete a family's empty bucket", func(ctx context.Context, in *AboutFamilyBucket) (client.FamilyBucket, error) {
		return n.DeleteFamilyBucket(ctx, in.Channel, in.Bucket)
	})
	long(api, "POST family-bucket-bags", "Assign bags to a family's bucket, or take them off", func(w work, in *toFamilyBucket[client.Assignment]) (client.FamilyBucket, error) {
		return n.Distribute(w.ctx, in.Channel, in.Bucket, in.Body, w.observe)
	})
	quick(api, "GET distribution-policies", "List the families that each kind of new bag gets", func(_ context.Context, in *OnChannel) (map[string]client.Shares, error) {
		return n.DistributionPolicies(in.Channel)
	})
	long(api, "POST distribution-policies", "Set the families that a kind of new bag gets", func(w work, in *settingShares) (map[string]client.Shares, error) {
		return n.SetDistributionPolicy(w.ctx, in.Channel, in.Kind, in.Body, w.observe)
	})
	long(api, "POST distribution-apply", "Apply the distribution policies to existing bags", func(w work, in *AboutKind) ([]client.BagRef, error) {
		return n.ApplyDistributionPolicy(w.ctx, in.Channel, in.Kind, w.observe)
	})
}

func (s *Server) routeDistributors(api *routes) {
	n := s.node
	operator := func(route, summary string, handle func(context.Context, string, bond.FamilyBucketID, string) (client.FamilyBucket, error)) {
		quick(api, route, summary, func(ctx context.Context, in *AboutOperator) (client.FamilyBucket, error) {
			return handle(ctx, in.Channel, in.Bucket, in.Member)
		})
	}
	operator("POST family-bucket-invite", "Invite a distributor", n.InviteDistributor)
	operator("DELETE family-bucket-invite", "Cancel a distributor's invitation", n.CancelDistributorInvite)
	operator("DELETE family-bucket-operator", "Take a distributor off a bucket", n.RemoveOperator)
	long(api, "POST family-bucket-operator", "Accept a family's bucket", func(w work, in *AboutFamilyBucket) (client.FamilyBucket, error) {
		return n.AcceptFamilyBucket(w.ctx, in.Channel, in.Bucket, w.observe)
	})
	quick(api, "PATCH family-bucket-operator", "Set an operator's metadata", func(ctx context.Context, in *describingOperator) (client.FamilyBucket, error) {
		return n.DescribeOperator(ctx, in.Channel, in.Bucket, in.Member, in.Body.Metadata)
	})
	quick(api, "GET distributors", "List the distributors", func(_ context.Context, in *OnChannel) ([]client.Distributor, error) {
		return n.Distributors(in.Channel)
	})
	quick(api, "PATCH outlet", "Set this distributor's URL, or whether it is live", func(ctx context.Context, in *withBody[client.OutletChange]) (client.Distributor, error) {
		return n.SetOutlet(ctx, in.Channel, in.Body)
	})
	quick(api, "POST outlet-buckets", "Pick the buckets that this node serves", func(ctx context.Context, in *withBody[client.Serving]) (client.Distributor, error) {
		return n.Serve(ctx, in.Channel, in.Body)
	})
}
