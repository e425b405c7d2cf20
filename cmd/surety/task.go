package main

import "github.com/spf13/cobra"

func (a *app) taskCommand() *cobra.Command { return group("task", "Serve and run functions") }
