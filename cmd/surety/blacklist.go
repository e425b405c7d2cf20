package main

import "github.com/spf13/cobra"

func (a *app) blacklistCommand() *cobra.Command {
	return group("blacklist", "Keep content off this provider, or off the channel")
}
