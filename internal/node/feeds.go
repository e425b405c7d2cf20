package node

import (
	"context"
	"log/slog"
)

// nodeFeeds is what the node keeps of feeds, whatever their channel.
type nodeFeeds struct{}

func (f *nodeFeeds) close() error { return nil }

// channelFeeds is the feed service of one channel on a running node.
type channelFeeds struct{}

func (n *Node) openFeeds(*channel, *slog.Logger) error { return nil }

func (f *channelFeeds) run(context.Context) error { return nil }
