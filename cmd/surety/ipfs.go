package main

import "github.com/spf13/cobra"

func (a *app) ipfsCommands() []*cobra.Command { return nil }
