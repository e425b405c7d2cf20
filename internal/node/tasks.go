package node

import (
	"context"
	"errors"
	"log/slog"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/tasks"
)

// nodeTasks holds the functions that are served on no channel.
type nodeTasks struct{ desk tasks.Desk }

// channelTasks is the task service of one channel on a running node.
type channelTasks struct{ service *tasks.Service }

func (n *Node) openTasks(c *channel, log *slog.Logger) error {
	c.tasks.service = tasks.New(tasks.Config{Net: c.net, Ledger: c.ledger, Cache: c.peering, Account: n.keys.Account, Log: log})
	return nil
}

func (t *channelTasks) run(ctx context.Context) error { return t.service.Run(ctx) }

// taskService returns the service that on means, or nil for this machine alone.
func (n *Node) taskService(on string) (*tasks.Service, error) {
	if on == LocalOnly || on == "" && len(n.all()) == 0 {
		return nil, n.online()
	}
	c, err := n.channel(on)
	if err != nil {
		return nil, err
	}
	return c.tasks.service, nil
}

// RunTask returns a function's result. Its error wraps tasks.ErrFailed if the
// function failed, and tasks.ErrNoServer if nobody serves it.
func (n *Node) RunTask(ctx context.Context, on string, r client.TaskRequest, observe Observer) (client.TaskResult, error) {
	t, err := tasks.NewTask(tasks.Function{ID: r.Function, Type: r.Type, Backend: r.Backend}, r.Args)
	if err != nil {
		return client.TaskResult{}, err
	}
	service, err := n.taskService(on)
	if err != nil {
		return client.TaskResult{}, err
	}
	if observe == nil {
		observe = func(client.Event) {}
	}
	news := tasks.News{
		Notice: func(words string) { observe.notice("%s", words) },
		Acting: func() { observe(client.Event{Phase: client.PhaseActing}) },
	}
	// A server that began before the node had a channel still serves this machine.
	result, err := n.tasks.desk.Run(ctx, t, news)
	result.Server = n.id.String()
	if service != nil && errors.Is(err, tasks.ErrNoServer) {
		result, err = service.Ask(ctx, t, news)
	}
	if err != nil {
		return client.TaskResult{}, err
	}
	return client.TaskResult{Result: result.JSON, Fingerprint: result.Fingerprint.String(), Server: result.Server, Cached: result.Cached}, nil
}

// OfferTasks serves functions until the offer is closed; ctx bounds only this
// call. On return they can be found.
func (n *Node) OfferTasks(ctx context.Context, on string, functions []client.TaskFunction) (*tasks.Offer, error) {
	service, err := n.taskService(on)
	if err != nil {
		return nil, err
	}
	offered := make([]tasks.Function, len(functions))
	for i, f := range functions {
		offered[i] = tasks.Function(f)
	}
	if service == nil {
		return n.tasks.desk.Offer(offered)
	}
	return service.Offer(ctx, offered)
}
