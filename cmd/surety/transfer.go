package main

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/surety-store/surety/client"
)

func (a *app) putCommand() *cobra.Command {
	var (
		o      client.PutOptions
		dryRun bool
	)
	several := func(paths []string) bool { return len(paths) > 1 }
	put := requestEach(a, several, func(ctx context.Context, c *client.Client, paths []string) ([]client.File, error) {
		if !several(paths) {
			file, err := fromInput(paths[0],
				func(path string) (client.File, error) { return c.Put(ctx, path, o) },
				func(r io.Reader) (client.File, error) { return c.PutStream(ctx, r, o) })
			return []client.File{file}, err
		}
		return c.PutAll(ctx, paths, o)
	}, showURI)
	quote := request(a, func(ctx context.Context, c *client.Client, paths []string) (client.Quote, error) {
		return fromInput(paths[0],
			func(string) (client.Quote, error) { return c.Quote(ctx, paths, o) },
			func(r io.Reader) (client.Quote, error) { return c.QuoteStream(ctx, r, o) })
	}, showQuote)
	c := &cobra.Command{
		Use:   "put PATH...|-",
		Short: "Store files, directories or stdin on the channel, and print their URIs",
		Long: "Store files, directories or stdin on the channel, and print their URIs.\n" +
			"It returns when two holders have each on disk, or one, with a warning, if only one can be reached.\n" +
			"Up to 1,000 paths are committed in one step, all or none; with more than one, --json prints an array.\n" +
			"With --car, a file that is cut short, or has a block missing or wrong, gives exit 6 and nothing is stored.",
		Example: "  surety put scan.nwb\n  surety put *.nwb --bag scans\n  surety put scan.nwb --dry-run\n  tar c results | surety put - --name results.tar\n  surety put --car site.car",
		Args:    takes(1, many),
	}
	via := a.viaFlags(c, &o, &dryRun)
	c.RunE = func(c *cobra.Command, paths []string) error {
		switch i, remote := slices.IndexFunc(paths, isStream), via(); {
		case i >= 0 && several(paths):
			return usagef("%q is a stream, and must be put by itself", paths[i])
		case c.Flags().Changed("cap") && o.Cap == 0:
			return usagef("a cap of 0 is below what is paid in advance: leave --cap out for the default, or see --dry-run")
		case remote != nil:
			return remote(c, paths)
		case dryRun:
			return quote(c, paths)
		}
		return put(c, paths)
	}
	c.Flags().BoolVar(&dryRun, "dry-run", false, "print the fee, item by item, and store and pay nothing")
	c.Flags().Var((*amountValue)(&o.Cap), "cap", "the most that the upload's bandwidth may cost (default: twice what is paid for it in advance)")
	bagFlag(c, &o.Bag, "the `BAG` that they go in (default: this account's first)")
	c.Flags().BoolVar(&o.Local, "local", false, "keep it on this machine only; needs no running node")
	c.Flags().StringVar(&o.Name, "name", "", "the `NAME` in its URI (default: the file's)")
	c.Flags().BoolVar(&o.CAR, "car", false, "store the DAG in a CAR file of version 1 or 2, under its own CID")
	c.Flags().StringVar(&o.Root, "root", "", "with --car, the `CID` of the DAG to store (default: the file's one root)")
	return c
}

// isStream reports whether a path means nothing to the node: stdin, a pipe, or
// a name for one of this process's descriptors.
func isStream(path string) bool {
	info, err := os.Stat(path)
	return path == "-" || err == nil && (info.Mode()&os.ModeNamedPipe != 0 || ownDescriptor(path))
}

// fromInput hands the node a path, or the bytes of a stream.
func fromInput[R any](path string, byPath func(string) (R, error), byStream func(io.Reader) (R, error)) (none R, _ error) {
	if path == "-" {
		return byStream(os.Stdin)
	} else if !isStream(path) {
		return byPath(path)
	}
	f, err := os.Open(path)
	if err != nil {
		return none, err
	}
	defer f.Close()
	return byStream(f)
}

func ownDescriptor(path string) bool {
	path = filepath.Clean(path)
	return path == "/dev/stdin" || path == "/dev/stdout" || strings.HasPrefix(path, "/dev/fd/") || strings.HasPrefix(path, "/proc/self/")
}

func showURI(f client.File) error { return say("%s", printable(f.URI)) }

func (a *app) shareCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "share PATH",
		Short: "Serve a file or directory from where it lies, under a bond",
		Long: "Serve a file or directory from where it lies, uncopied and unreplicated, while this node runs.\n" +
			"It posts the bond that this takes. If the file changes, it is no longer served, and no bond is lost.",
		Example: "  surety share /data/scan.nwb",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.File, error) {
			return c.Share(ctx, args[0])
		}, showURI),
	}
}

func (a *app) getCommand() *cobra.Command {
	var (
		o       client.GetOptions
		car     bool
		version int
	)
	toPath := request(a, func(ctx context.Context, c *client.Client, args []string) (client.Location, error) {
		return c.Get(ctx, args[0], o)
	}, func(l client.Location) error { return say("%s", l.Path) })
	toStdout := a.toStdout(func(ctx context.Context, c *client.Client, uri string) error {
		return c.CatCAR(ctx, uri, o.CAR, os.Stdout)
	})
	c := &cobra.Command{
		Use:   "get URI",
		Short: "Fetch a file or directory, and print where it lies",
		Long: "Fetch a file or directory into the store, checking every block, and print its path there.\n" +
			"A get that broke off goes on where it stopped. What is in the store needs no running node.\n" +
			"With --car it writes any DAG as a CAR file, to the output path or else to stdout.",
		Example: "  surety get sha1://f728d5bf1118a8c6e2dfee7c99efb0256246d1d3/scan.nwb -o scan.nwb\n" +
			"  surety get --car sha1://f728d5bf1118a8c6e2dfee7c99efb0256246d1d3 | ipfs dag import",
		Args: takes(1, 1),
		RunE: func(c *cobra.Command, args []string) error {
			if car {
				o.CAR = version
			}
			switch stdout := o.Output == "-" || ownDescriptor(o.Output); {
			case !car && c.Flags().Changed("car-version"), version != 1 && version != 2:
				return usagef("--car-version is 1 or 2, and goes with --car")
			case car && (o.Output == "" || o.Output == "-"):
				if a.json || term.IsTerminal(int(os.Stdout.Fd())) {
					return usagef("a CAR file is neither text nor JSON: give -o FILE, or redirect stdout and leave out --json")
				}
				return toStdout(c, args)
			case stdout:
				return usagef("get writes files; to write to stdout, use `surety cat`, or --car without -o")
			}
			return toPath(c, args)
		},
	}
	c.Flags().StringVarP(&o.Output, "output", "o", "", "also write a copy at `PATH`, which must not exist")
	c.Flags().BoolVar(&o.Overwrite, "force", false, "replace what is at the output path")
	c.Flags().BoolVar(&car, "car", false, "write its blocks as a CAR file")
	c.Flags().IntVar(&version, "car-version", 1, "the CAR file's `VERSION`: 1, or 2 for one with an index")
	return c
}

// toStdout is a command that writes the bytes of a URI.
func (a *app) toStdout(write func(ctx context.Context, c *client.Client, uri string) error) runFunc {
	return a.action(func(ctx context.Context, args []string) error {
		return a.visit(ctx, func(c *client.Client, display *display) error {
			defer display.finish()
			// The bytes may be going to the same screen, directly or through a pipe.
			if info, err := os.Stdout.Stat(); err != nil || !info.Mode().IsRegular() {
				c = c.Observed(nil)
			}
			return write(ctx, c, args[0])
		})
	})
}

func (a *app) catCommand() *cobra.Command {
	start, end := sizeValue(0), sizeValue(-1)
	c := &cobra.Command{
		Use:     "cat URI",
		Short:   "Write a file, or a range of it, to stdout",
		Example: "  surety cat sha1://f728d5bf1118a8c6e2dfee7c99efb0256246d1d3 --start 1GiB --end 1025MiB",
		Args:    takes(1, 1),
		RunE: a.toStdout(func(ctx context.Context, c *client.Client, uri string) error {
			return c.Cat(ctx, uri, int64(start), int64(end), os.Stdout)
		}),
	}
	c.Flags().Var(&start, "start", "the first byte, counting from 0")
	c.Flags().Var(&end, "end", "the byte after the last (default: the file's end)")
	return c
}
