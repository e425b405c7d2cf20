package main

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

var update = flag.Bool("update", false, "rewrite docs/commands.md")

func describe(t *testing.T, page *strings.Builder, c *cobra.Command) {
	if c.Example == "" && !c.HasSubCommands() {
		t.Errorf("%s has no example", c.CommandPath())
	}
	if c.Example != "" {
		about := c.Long
		if about == "" {
			about = c.Short + "."
		}
		flags := c.NonInheritedFlags().FlagUsages()
		fmt.Fprintf(page, "\n## %s\n\n```\n%s\n\nExample:\n%s\n", strings.TrimSuffix(c.UseLine(), " [flags]"), about, c.Example)
		if flags != "" {
			fmt.Fprintf(page, "\nFlags:\n%s", flags)
		}
		page.WriteString("```\n")
	}
	for _, sub := range c.Commands() {
		describe(t, page, sub)
	}
}

func TestCommandReferenceIsCurrent(t *testing.T) {
	const path = "../../docs/commands.md"
	var page strings.Builder
	page.WriteString("# Commands\n\n`make docs` writes this page from the help. Every command takes the flags of `surety` itself.\n" +
		"Results go to stdout; progress and errors go to stderr.\n")
	describe(t, &page, (&app{}).rootCommand())
	if *update {
		if err := os.WriteFile(path, []byte(page.String()), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if saved, err := os.ReadFile(path); err != nil || string(saved) != page.String() {
		t.Fatalf("docs/commands.md is out of date: run make docs (%v)", err)
	}
}
