package main

import (
	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
)

// viaFlags gives put the flags of an upload with no node. It returns what to run
// in place of put's own work, or nil if --via is not given.
func (a *app) viaFlags(_ *cobra.Command, _ *client.PutOptions, _ *bool) func() runFunc {
	return func() runFunc { return nil }
}
