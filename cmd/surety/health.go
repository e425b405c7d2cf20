package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
)

func (a *app) healthCommand() *cobra.Command {
	var check bool
	var short int
	show := request(a, func(ctx context.Context, c *client.Client, _ []string) (client.Health, error) {
		h, err := c.Health(ctx)
		short = len(h.Short)
		return h, err
	}, showHealth)
	c := &cobra.Command{
		Use:     "health",
		Short:   "Name every object that is short of copies, and what is being done about it",
		Example: "  surety health",
		Args:    takes(0, 0),
		RunE: func(c *cobra.Command, args []string) error {
			if err := show(c, args); err != nil || !check || short == 0 {
				return err
			}
			return fault.Unavailable.Errorf("%d of the channel's objects are short of copies", short)
		},
	}
	c.Flags().BoolVar(&check, "check", false, "exit 4 if any object is short")
	return c
}

func showHealth(h client.Health) error {
	for _, warning := range h.Warnings {
		note("warning: %s", printable(warning))
	}
	if h.Healthy {
		return say("objects: %d, each with all of its copies", h.Objects)
	}
	rows := [][]string{{"NAME", "CID", "BAG", "COPIES", "WHAT IS BEING DONE"}}
	for _, s := range h.Short {
		rows = append(rows, []string{s.Name, s.CID, fmt.Sprint(s.Bag), fmt.Sprintf("%d of %d", s.Copies, s.Wanted), s.Remedy})
	}
	return cmp.Or(table(rows), say("objects: %d, short of copies: %d", h.Objects, len(h.Short)))
}
