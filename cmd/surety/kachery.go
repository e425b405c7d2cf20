package main

import "github.com/spf13/cobra"

func (a *app) kacheryCommand() *cobra.Command { return group("kachery", "Move from kachery") }
