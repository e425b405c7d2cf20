package api

import (
	"context"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
)

// AboutBucket is the parameters of a request about one bucket. huma needs it exported.
type AboutBucket struct {
	OnChannel
	Bucket bond.BucketID `query:"bucket"`
}

type (
	changingBucket struct {
		AboutBucket
		Body client.BucketChange
	}
	invitingOperator struct {
		AboutBucket
		Member string `query:"member" doc:"An account or a node"`
	}
)

func (s *Server) routeBuckets(api *routes) {
	n := s.node
	plain := func(route, summary string, handle func(context.Context, string, bond.BucketID) (client.Bucket, error)) {
		quick(api, route, summary, func(ctx context.Context, in *AboutBucket) (client.Bucket, error) {
			return handle(ctx, in.Channel, in.Bucket)
		})
	}
	quick(api, "GET buckets", "List the buckets", func(_ context.Context, in *OnChannel) ([]client.Bucket, error) {
		return n.Buckets(in.Channel)
	})
	quick(api, "POST buckets", "Create a bucket", func(ctx context.Context, in *withBody[client.BucketOptions]) (client.Bucket, error) {
		return n.CreateBucket(ctx, in.Channel, in.Body)
	})
	quick(api, "GET bucket", "Describe a bucket", func(_ context.Context, in *AboutBucket) (client.Bucket, error) {
		return n.Bucket(in.Channel, in.Bucket)
	})
	quick(api, "PATCH bucket", "Change a bucket", func(ctx context.Context, in *changingBucket) (client.Bucket, error) {
		return n.UpdateBucket(ctx, in.Channel, in.Bucket, in.Body)
	})
	plain("DELETE bucket", "Delete an empty bucket", n.DeleteBucket)
	quick(api, "POST bucket-invite", "Invite an operator", func(ctx context.Context, in *invitingOperator) (client.Bucket, error) {
		return n.InviteOperator(ctx, in.Channel, in.Bucket, in.Member)
	})
	plain("DELETE bucket-invite", "Cancel an operator's invitation", n.CancelOperatorInvite)
	plain("POST bucket-operator", "Accept a bucket", n.AcceptBucket)
	plain("DELETE bucket-operator", "Vacate a bucket", n.VacateBucket)
}
