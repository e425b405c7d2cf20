package node

import (
	"context"
	"log/slog"
)

// channelTasks is the task service of one channel on a running node.
type channelTasks struct{}

func (n *Node) openTasks(*channel, *slog.Logger) error { return nil }

func (t *channelTasks) run(context.Context) error { return nil }
