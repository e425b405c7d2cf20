package main

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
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

// facts prints names and values, without those that are empty.
func facts(rows [][]string) error {
	return table(slices.DeleteFunc(rows, func(row []string) bool { return row[1] == "" }))
}

// each makes a fact of each value.
func each(name string, values []string) (rows [][]string) {
	for _, value := range values {
		rows = append(rows, []string{name, value})
	}
	return rows
}

// when returns words, or nothing unless they apply.
func when(applies bool, words string) string {
	if applies {
		return words
	}
	return ""
}

// notes lists those remarks that are not empty.
func notes(remarks ...string) string {
	return strings.Join(slices.DeleteFunc(remarks, func(r string) bool { return r == "" }), ", ")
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

func exactSize(n int64) string { return fmt.Sprintf("%d bytes (%s)", n, size(n)) }

func count(n int64) string { return humanize.Comma(n) }

func objects(n int64) string { return count(n) + " object" + when(n != 1, "s") }

// alignAmounts pads the cells of some columns on the left.
func alignAmounts(rows [][]string, columns ...int) [][]string {
	for _, i := range columns {
		width := 0
		for _, row := range rows {
			width = max(width, len(row[i]))
		}
		for _, row := range rows {
			row[i] = fmt.Sprintf("%*s", width, row[i])
		}
	}
	return rows
}
