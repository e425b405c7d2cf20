package main

import "github.com/spf13/cobra"

func (a *app) feedCommand() *cobra.Command { return group("feed", "Write and read signed logs") }
