package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/daemon"
	"github.com/surety-store/surety/internal/home"
	"github.com/surety-store/surety/internal/keys"
	"github.com/surety-store/surety/internal/node"
	"github.com/surety-store/surety/internal/text"
	"github.com/surety-store/surety/p2p"
)

// maxTyped bounds a phrase or a token read from stdin.
const maxTyped = 64 << 10

type identity struct {
	Account string `json:"account"`
	Node    string `json:"node"`
	Phrase  string `json:"phrase"`
}

func (a *app) initCommand() *cobra.Command {
	var restore bool
	c := &cobra.Command{
		Use:     "init",
		Short:   "Make a home, with a new account or a restored one",
		Example: "  surety init\n  surety init --restore < phrase.txt",
		Args:    takes(0, 0),
		RunE: a.action(func(ctx context.Context, _ []string) error {
			dir, err := a.dir()
			if err != nil {
				return err
			}
			phrase, err := keys.NewPhrase()
			if restore {
				err = interruptible(ctx, func() (err error) {
					phrase, err = readPhrase()
					return err
				})
			}
			if err != nil {
				return err
			}
			h, err := home.Init(dir, phrase)
			if err != nil {
				return err
			}
			k, err := h.Keys()
			if err != nil {
				return err
			}
			return emit(a, identity{bond.AccountOf(k.Account).String(), p2p.IDOf(k.Node).String(), string(phrase)}, func(id identity) error {
				if err := table([][]string{{"home", h.Path()}, {"account", id.Account}, {"node", id.Node}}); err != nil || restore {
					return err
				}
				return say("\nWrite down this recovery phrase. Whoever has it has the account:\n\n  %s\n\nNext, start the node with `surety run`.", id.Phrase)
			})
		}),
	}
	c.Flags().BoolVar(&restore, "restore", false, "read the account's recovery phrase from stdin")
	return c
}

func readPhrase() (keys.Phrase, error) {
	typed, err := readTyped("the 24 words")
	if err != nil {
		return "", err
	}
	return keys.ParsePhrase(typed)
}

// readTyped reads a short text from stdin, however it was saved.
func readTyped(what string) (string, error) {
	if term.IsTerminal(int(os.Stdin.Fd())) {
		note("Type %s, then Enter and Ctrl-D:", what)
	}
	data, err := io.ReadAll(io.LimitReader(os.Stdin, maxTyped+1))
	if len(data) > maxTyped {
		return "", usagef("stdin has over %d bytes, and should have only %s", maxTyped, what)
	}
	return text.Decode(data), err
}

func (a *app) runCommand() *cobra.Command {
	var listen []string
	var api, kacheryAPI, group string
	var web gatewayFlags
	var sendLimit, receiveLimit *home.Rate
	var verbose bool
	c := &cobra.Command{
		Use:     "run",
		Short:   "Run the node in the foreground, until SIGTERM or Ctrl-C",
		Example: "  surety run\n  surety run --listen /ip4/127.0.0.1/tcp/0 --api 127.0.0.1:0\n  surety run --gateway 0.0.0.0:8080\n  surety run --kachery-api 127.0.0.1:20431 --group lab",
		Args:    takes(0, 0),
		RunE: a.action(func(ctx context.Context, _ []string) error {
			h, err := a.openHome()
			if err != nil {
				return err
			}
			o := node.Options{Log: logger(slog.LevelInfo)}
			if o.Config, err = h.Config(); err != nil {
				return err
			}
			if listen != nil {
				o.Config.Listen = listen
			}
			o.Config.API = cmp.Or(api, o.Config.API)
			o.Config.KacheryAPI = cmp.Or(kacheryAPI, o.Config.KacheryAPI)
			o.Config.KacheryChannel = cmp.Or(a.channel, o.Config.KacheryChannel)
			o.Config.Group = cmp.Or(group, o.Config.Group)
			o.Config.SendLimit = *cmp.Or(sendLimit, &o.Config.SendLimit)
			o.Config.ReceiveLimit = *cmp.Or(receiveLimit, &o.Config.ReceiveLimit)
			web.apply(&o.Config, a.channel)
			if verbose {
				o.Log = logger(slog.LevelDebug)
			}
			debug.FreeOSMemory() // buffers made of fresh pages take no memory until they are used
			go tendMemory(ctx)
			d, err := daemon.Open(ctx, h, o)
			if err != nil {
				return err
			}
			o.Log.Info("running", "node", d.Node.ID(), "addrs", d.Node.Addrs(), "api", d.URL(), "home", h.Path())
			if url := h.KacheryURL(); url != "" {
				o.Log.Info("serving kachery's API", "url", url)
			}
			defer o.Log.Info("stopped")
			return d.Run(ctx)
		}),
	}
	c.Flags().StringArrayVar(&listen, "listen", nil, "a `MULTIADDR` for other nodes; repeatable; port 0 picks a free one (default: config.toml, port 4747 on TCP and QUIC)")
	c.Flags().StringVar(&api, "api", "", "the `HOST:PORT` for commands (default: config.toml, a free port on loopback)")
	web.addTo(c)
	c.Flags().Var(given(&sendLimit, "SIZE", parseRate), "send-limit", "the most that the node sends each second, such as 50MB; 0 is no limit (default: config.toml, none)")
	c.Flags().Var(given(&receiveLimit, "SIZE", parseRate), "receive-limit", "the most that the node receives each second; 0 is no limit (default: config.toml, none)")
	c.Flags().StringVar(&kacheryAPI, "kachery-api", "", "serve kachery's daemon API at this `HOST:PORT`, on loopback; --channel says where its data goes (default: config.toml, off)")
	c.Flags().StringVar(&group, "group", "", "let the Unix group with this `NAME` or number use the node and read its store (default: config.toml, none)")
	c.Flags().BoolVar(&verbose, "verbose", false, "log in detail")
	return c
}

type status struct {
	client.Status
	KacheryAPI string `json:"kachery_api"` // URL, or empty if it is not served
}

func (a *app) statusCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "status",
		Short:   "Show whether the node runs, and how its channels are",
		Example: "  surety status --json",
		Args:    takes(0, 0),
		RunE: request(a, func(ctx context.Context, c *client.Client, _ []string) (s status, err error) {
			if s.Status, err = c.Status(ctx); err != nil || !s.Running {
				return s, err
			}
			h, err := a.openHome()
			if err == nil {
				s.KacheryAPI = h.KacheryURL()
			}
			return s, err
		}, showStatus),
	}
}

func showStatus(s status) error {
	rows := [][]string{{"node", s.Node}, {"account", s.Account}, {"state", "stopped; start it with `surety run`"}}
	if s.Running {
		rows[2][1] = "running"
		rows = append(rows, []string{"api", s.API})
	}
	if s.Gateway != "" {
		rows = append(rows, []string{"gateway", s.Gateway}, []string{"", fmt.Sprintf("its cache has %s of %s", size(s.GatewayCache.Used), size(s.GatewayCache.Size))})
	}
	if s.KacheryAPI != "" {
		rows = append(rows, []string{"kachery api", s.KacheryAPI})
	}
	for _, addr := range s.Addrs {
		rows = append(rows, []string{"address", addr})
	}
	rows = append(rows, []string{"store", fmt.Sprintf("%s used, room for %s", size(s.Used), size(s.Room))})
	for _, warning := range s.Warnings {
		rows = append(rows, []string{"warning", warning})
	}
	if len(s.Channels) == 0 {
		rows = append(rows, []string{"channel", "none; use `surety channel create NAME` or `surety join TOKEN`"})
	}
	for _, c := range s.Channels {
		rows = append(rows, []string{"channel", fmt.Sprintf("%s (%.8s): %s, at block %d", c.Name, c.ID, standing(c), c.Height)})
		providers := fmt.Sprintf("active providers: %d", c.Providers)
		if s.Running {
			providers += fmt.Sprintf(", reachable: %d", c.Reachable)
		}
		ledger := "the ledger goes on while over two thirds of them are up"
		if c.Senior != "" {
			ledger = "below four providers, the ledger goes on while the senior one is up: " + c.Senior
		}
		rows = append(rows, []string{"", providers}, []string{"", ledger})
		for _, warning := range c.Warnings {
			rows = append(rows, []string{"warning", warning})
		}
	}
	return table(rows)
}

// standing is a role in words, such as "owner, active provider".
func standing(c client.Channel) string {
	words := c.Role
	if c.State != string(bond.StateMember) {
		words = c.State + " " + words
	}
	if c.Owner {
		words = "owner, " + words
	}
	return words
}
