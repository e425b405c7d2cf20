package main

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"

	"github.com/surety-store/surety/internal/text"
)

// emit prints a result: as JSON if that was asked for, or else through show.
func emit[R any](a *app, result R, show func(R) error) error {
	if !a.json {
		return show(result)
	}
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(result)
}

// say prints a line of the result.
func say(format string, args ...any) error {
	_, err := fmt.Printf(format+"\n", args...)
	return err
}

// note prints a line that is not part of the result.
func note(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

// table prints rows in columns. No cell can break a line or drive the terminal.
func table(rows [][]string) error {
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i, cell := range row {
			row[i] = text.Safe(cell)
		}
		if _, err := fmt.Fprintln(w, strings.Join(row, "\t")); err != nil {
			return err
		}
	}
	return w.Flush()
}

// printable makes each line of a message safe for the terminal.
func printable(message string) string {
	lines := strings.Split(message, "\n")
	for i, line := range lines {
		lines[i] = text.Safe(line)
	}
	return strings.Join(lines, "\n")
}

func size(n int64) string { return humanize.IBytes(uint64(n)) }
