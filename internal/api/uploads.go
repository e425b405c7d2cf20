package api

import (
	"context"

	"github.com/surety-store/surety/client"
)

type (
	listingUploads struct {
		OnChannel
		All bool `query:"all"`
	}
	resetting struct {
		OnChannel
		Node string `query:"node" doc:"A member's node or account; by default this node"`
		Body uriList
	}
	sending struct {
		OnChannel
		Path string `query:"path" doc:"Absolute, on the node's machine; without it, the body is sent"`
	}
	blocking struct {
		OnChannel
		Reason string `query:"reason"`
	}
)

func (s *Server) routeUploads(api *routes) {
	n := s.node
	quick(api, "GET uploads", "List pending objects", func(ctx context.Context, in *listingUploads) ([]client.Upload, error) {
		return n.Uploads(ctx, in.Channel, in.All)
	})
	long(api, "POST upload-key", "Reset the upload key of pending objects", func(w work, in *resetting) ([]client.Upload, error) {
		return n.ResetUploads(w.ctx, in.Channel, in.Body.URIs, in.Node)
	}, listing)
	long(api, "POST send", "Send the bytes of a pending object", func(w work, in *sending) (client.File, error) {
		return n.Send(w.ctx, in.Channel, w.input(in.Path), w.observe)
	})
	quick(api, "GET upload-block", "Tell whether uploads are blocked", func(_ context.Context, in *OnChannel) (client.UploadBlock, error) {
		return n.UploadBlock(in.Channel)
	})
	quick(api, "POST upload-block", "Block all uploads", func(ctx context.Context, in *blocking) (client.UploadBlock, error) {
		return n.BlockUploads(ctx, in.Channel, in.Reason)
	})
	quick(api, "DELETE upload-block", "Unblock uploads", func(ctx context.Context, in *OnChannel) (client.UploadBlock, error) {
		return n.UnblockUploads(ctx, in.Channel)
	})
}
