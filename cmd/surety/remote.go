package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/wire"
)

// viaFlags gives put the flags of an upload with no node. It returns what to run
// in place of put's own work, or nil if none of them is given.
func (a *app) viaFlags(c *cobra.Command, o *client.PutOptions, dryRun *bool) func() runFunc {
	var (
		url        string
		commitOnly bool
		life       time.Duration
	)
	flags := c.Flags()
	flags.StringVar(&url, "via", "", "upload over HTTP through the provider's gateway at this `URL`, one path after another; needs no running node, and resumes if given again")
	flags.BoolVar(&commitOnly, "commit-only", false, "with --via, pay and print a token with which curl can send it; given again, it renews the token")
	expiresFlag(c, &life)
	flags.Lookup("expires").Usage = "with --commit-only, how long the token works, a `DURATION` such as 90m (default: the channel's upload-expiry, which is the most)"

	run := func(c *cobra.Command, paths []string) error {
		switch {
		case !flags.Changed("via"):
			return usagef("--commit-only and --expires go with --via URL")
		case life > 0 && !commitOnly:
			return usagef("--expires goes with --commit-only")
		case commitOnly && *dryRun:
			return usagef("--commit-only pays and --dry-run does not: give one of them")
		case len(paths) > 1 && (commitOnly || *dryRun || o.Name != "" || o.Root != ""):
			return usagef("with --via, each of --commit-only, --dry-run, --name and --root is for one path, and there are %d", len(paths))
		case *dryRun:
			return eachVia(a, url, func(ctx context.Context, r *client.Remote, in client.Input) (client.Quote, error) {
				return r.Quote(ctx, in, *o)
			}, showQuote)(c, paths)
		case commitOnly:
			return eachVia(a, url, func(ctx context.Context, r *client.Remote, in client.Input) (client.Ticket, error) {
				return r.Commit(ctx, in, *o, life)
			}, func(t client.Ticket) error { return showTicket(t, paths[0], o.CAR) })(c, paths)
		}
		return eachVia(a, url, func(ctx context.Context, r *client.Remote, in client.Input) (client.File, error) {
			return r.Put(ctx, in, *o)
		}, showURI)(c, paths)
	}
	return func() runFunc {
		if flags.Changed("via") || commitOnly || life > 0 {
			return run
		}
		return nil
	}
}

// eachVia is requestEach for a provider's gateway. Without --json it prints each result as it comes.
func eachVia[R any](a *app, url string, ask func(context.Context, *client.Remote, client.Input) (R, error), show func(R) error) runFunc {
	return a.action(func(ctx context.Context, paths []string) error {
		r, err := a.remote(url)
		if err != nil {
			return err
		}
		defer r.Close()
		display, array := newDisplay(os.Stderr), a.json && len(paths) > 1
		r = r.Observed(display.event)
		return interruptible(ctx, func() error {
			var all []R
			for _, path := range paths {
				result, err := fromInput(path,
					func(path string) (R, error) { return ask(ctx, r, client.Input{Path: path}) },
					func(stream io.Reader) (R, error) { return ask(ctx, r, client.Input{Stream: stream}) })
				if display.finish(); err == nil && !array {
					err = emit(a, result, show)
				}
				if all = append(all, result); err != nil {
					return err
				}
			}
			if array {
				return emit(a, all, nil)
			}
			return nil
		})
	})
}

func (a *app) remote(url string) (*client.Remote, error) {
	r, err := client.OpenRemote(url, a.homeDir)
	if err != nil {
		return nil, err
	}
	return r.On(a.channel), nil
}

// tokenVia gets a token for reading through a provider's gateway.
func (a *app) tokenVia(ctx context.Context, url string, life time.Duration) (client.Token, error) {
	r, err := a.remote(url)
	if err != nil {
		return client.Token{}, err
	}
	defer r.Close()
	return r.Token(ctx, life)
}

func showTicket(t client.Ticket, path string, fromCAR bool) error {
	if t.Token == "" {
		note("the bag has it already, so there is nothing to pay or send")
		return showURI(t.File)
	}
	switch {
	case strings.HasSuffix(t.URL, wire.AsCAR) && !fromCAR:
		note("a directory is sent as a CAR file; make that with:\n  surety put --local %s && surety get --car %s -o upload.car", shellWord(path), t.URI)
		path = "upload.car"
	case isStream(path):
		path = "FILE"
	}
	paid := amount(t.Quote.Fee.Total) + when(t.Quote.Refund > 0, ", and got back "+amount(t.Quote.Refund)+" of the earlier commitment")
	if err := facts([][]string{
		{"uri", t.URI}, {"paid", paid}, {"token", t.Token}, {"url", t.URL},
		{"expires", t.Expires.Local().Format(time.DateTime)}, {"sent", when(t.Offset > 0, exactSize(t.Offset))},
	}); err != nil {
		return err
	}
	// curl sends nothing from a file's end, and a part may be of another CAR file than the user's.
	resumes := t.Offset > 0 && t.Offset != t.Size && !fromCAR
	// Without -g, curl would take brackets and braces in a name for patterns.
	return say("\ncurl --fail-with-body -g%s -T %s -H 'Authorization: Bearer %s' %s",
		when(resumes, fmt.Sprintf(" -C %d", t.Offset)), printable(shellWord(path)), t.Token, shellWord(t.URL))
}

var plainWord = regexp.MustCompile(`^[\w./:-]+$`)

func shellWord(s string) string {
	if plainWord.MatchString(s) {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}
