package main

import (
	"context"
	"fmt"
	"math"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

// Results go to stdout as Markdown, and progress to stderr.

func progress(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

func heading(format string, args ...any) { fmt.Printf("\n## "+format+"\n", args...) }

func note(format string, args ...any) { fmt.Printf("\n"+format+"\n", args...) }

func printHeader(titles ...string) {
	fmt.Println()
	printRow(titles...)
	fmt.Println(strings.Repeat("| --- ", len(titles)) + "|")
}

func printRow(cells ...string) { fmt.Println("|", strings.Join(cells, " | "), "|") }

// figure gives three significant digits, or a whole number.
func figure(v float64) string {
	if v == 0 || math.Abs(v) >= 100 {
		return humanize.Comma(int64(math.Round(v)))
	}
	return strconv.FormatFloat(v, 'f', min(4, 2-int(math.Floor(math.Log10(math.Abs(v))))), 64)
}

func sizeOf(n int64) string { return strings.Replace(humanize.IBytes(uint64(n)), ".0 ", " ", 1) }

func count(n int) string { return humanize.Comma(int64(n)) }

// printMachine tells what it can find out, and leaves out the rest.
func printMachine(ctx context.Context, o options) {
	find := func(pattern string, text []byte) string {
		if match := regexp.MustCompile(pattern).FindSubmatch(text); match != nil {
			return string(match[1])
		}
		return "unknown"
	}
	file := func(pattern, path string) string {
		text, _ := os.ReadFile(path)
		return find(pattern, text)
	}
	output := func(pattern, program string, args ...string) string {
		text, _ := exec.CommandContext(ctx, program, args...).CombinedOutput()
		return find(pattern, text)
	}
	const version = `(\d+\.\d+\.\d+)`
	kib, _ := strconv.ParseInt(file(`MemTotal:\s*(\d+)`, "/proc/meminfo"), 10, 64)
	fmt.Printf("%d cores of %s, %s of memory, %s, Linux %s, %s.\n", runtime.NumCPU(), file(`model name\s*: (.*)`, "/proc/cpuinfo"), sizeOf(kib<<10),
		output(`\n(\S+)`, "df", "--output=fstype", os.TempDir()), file(version, "/proc/sys/kernel/osrelease"), runtime.Version())
	if o.peers {
		fmt.Printf("Kubo %s, rsync %s, nginx %s, curl %s.\n", output(version, o.ipfs, "--version"),
			output(version, "rsync", "--version"), output(version, "nginx", "-v"), output(version, "curl", "--version"))
	}
	fmt.Println("Times are medians (least to most). CPU is that of the program's commands and all its nodes together.")
}
