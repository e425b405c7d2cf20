package main

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
)

func (a *app) doctorCommand() *cobra.Command {
	var check, well bool
	show := request(a, func(ctx context.Context, c *client.Client, _ []string) (client.Diagnosis, error) {
		d, err := c.Diagnose(ctx)
		well = d.OK
		return d, err
	}, showDiagnosis)
	c := &cobra.Command{
		Use:     "doctor",
		Short:   "Test what this node can reach and who can reach it, and say what to change",
		Example: "  surety doctor",
		Args:    takes(0, 0),
		RunE: func(c *cobra.Command, args []string) error {
			if err := show(c, args); err != nil || !check || well {
				return err
			}
			return fault.Unavailable.Errorf("the network has a problem")
		},
	}
	c.Flags().BoolVar(&check, "check", false, "exit 4 if there is a problem")
	return c
}

func showDiagnosis(d client.Diagnosis) error {
	rows := [][]string{{"this node", "as its peers find it"}}
	if len(d.Inbound) == 0 {
		rows[0][1] = "not tested: no other node could dial back"
	}
	rows = append(rows, trialRows(d.Inbound)...)
	for _, r := range d.Peers {
		role, way := "member", "direct, over "+r.Via
		if r.Provider {
			role = "provider"
		}
		switch r.Via {
		case "none":
			way = "not connected"
		case "relay":
			way = "relayed by " + r.Relay
		}
		rows = append(append(rows, []string{role, r.Node + ": " + way}), trialRows(r.Trials)...)
	}
	for _, f := range d.Findings {
		kind := "note"
		if f.Problem {
			kind = "problem"
		}
		rows = append(rows, []string{kind, f.What}, []string{"  to change", f.Advice})
	}
	if len(d.Findings) == 0 {
		rows = append(rows, []string{"result", "nothing to change"})
	}
	return table(rows)
}

func trialRows(trials []client.Trial) (rows [][]string) {
	for _, t := range trials {
		if t.Reached {
			rows = append(rows, []string{"  open", t.Addr})
		} else {
			rows = append(rows, []string{"  closed", t.Addr + ": " + cmp.Or(t.Failure, "not reached")})
		}
	}
	return rows
}
