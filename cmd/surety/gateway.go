package main

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/home"
	"github.com/surety-store/surety/internal/node"
	"github.com/surety-store/surety/internal/text"
)

// gatewayFlags are the flags of `run` that replace the gateway's keys in config.toml.
type gatewayFlags struct {
	address, url, domain, cert, key string
	cache                           *int64
}

func (f *gatewayFlags) addTo(c *cobra.Command) {
	flags := c.Flags()
	flags.StringVar(&f.address, "gateway", "", "serve browsers, curl and IPFS clients at this `HOST:PORT`; --channel limits it to one (default: config.toml, off)")
	flags.StringVar(&f.url, "gateway-url", "", "the `URL` at which readers reach the gateway, for links (default: config.toml, its own address)")
	flags.StringVar(&f.domain, "gateway-domain", "", "also serve each service at SERVICE.`DOMAIN` (default: config.toml, only localhost)")
	flags.StringVar(&f.cert, "gateway-cert", "", "serve HTTPS with the certificate in this PEM `FILE` (default: config.toml, plain HTTP)")
	flags.StringVar(&f.key, "gateway-key", "", "the PEM `FILE` of the certificate's key (default: config.toml, the certificate's file)")
	flags.Var(given(&f.cache, "SIZE", text.ParseSize), "gateway-cache", "the most that the gateway keeps of what this node does not hold (default: config.toml, 10GiB)")
}

func (f *gatewayFlags) apply(c *home.Config, channel string) {
	c.Gateway, c.GatewayURL, c.GatewayDomain = cmp.Or(f.address, c.Gateway), cmp.Or(f.url, c.GatewayURL), cmp.Or(f.domain, c.GatewayDomain)
	c.GatewayCert, c.GatewayKey = cmp.Or(f.cert, c.GatewayCert), cmp.Or(f.key, c.GatewayKey)
	if f.cache != nil {
		c.GatewayCache.Bytes = *f.cache
	}
	if channel != node.LocalOnly {
		c.GatewayChannel = cmp.Or(channel, c.GatewayChannel)
	}
}

func (a *app) gatewayCommands() []*cobra.Command {
	return []*cobra.Command{a.linkCommand(), a.tokenCommand()}
}

func expiresFlag(c *cobra.Command, into *time.Duration) {
	c.Flags().Func("expires", "how long it works, a `DURATION` such as 90m or 7d (default 24h)", func(typed string) error {
		if err := (*durationValue)(into).Set(typed); err != nil || *into > 0 {
			return err
		}
		return usagef("it would never work")
	})
}

func (a *app) linkCommand() *cobra.Command {
	var o client.LinkOptions
	c := &cobra.Command{
		Use:   "link URI|FEED|SERVICE:/PATH",
		Short: "Print a URL with which anyone can read one thing, for a while",
		Long: "Print a URL with which anyone can read one file, folder, published name or feed of a private channel, for a while.\n" +
			"It works at every gateway of the channel, until it expires or this account may no longer read.\n" +
			"What it reads counts for this account.",
		Example: "  surety link sha1://f728d5bf1118a8c6e2dfee7c99efa0256246d1d3/scan.nwb --expires 7d\n  surety link docs:/ --gateway https://files.example.org",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Link, error) {
			return c.Link(ctx, args[0], o)
		}, func(l client.Link) error {
			note("it expires at %s", l.Expires.Local().Format(time.DateTime))
			if strings.Contains(l.URL, "://127.0.0.1:") {
				note("it works on this machine only: for other readers, give --gateway URL, or set gateway-url")
			}
			return say("%s", l.URL)
		}),
	}
	expiresFlag(c, &o.Expires)
	c.Flags().StringVar(&o.Gateway, "gateway", "", "the `URL` of a gateway of the channel (default: this node's, or else a distributor's)")
	return c
}

func (a *app) tokenCommand() *cobra.Command {
	var expires time.Duration
	var end bool
	var via string
	show := func(t client.Token) error { return say("%s", t.Token) }
	create := request(a, func(ctx context.Context, c *client.Client, _ []string) (client.Token, error) {
		return c.Token(ctx, expires)
	}, show)
	createVia := a.action(func(ctx context.Context, _ []string) error {
		t, err := a.tokenVia(ctx, via, expires)
		if err != nil {
			return err
		}
		return emit(a, t, show)
	})
	revoke := request(a, func(ctx context.Context, c *client.Client, _ []string) (struct{}, error) {
		return struct{}{}, c.EndToken(ctx)
	}, func(struct{}) error { return say("this account has no token now") })
	c := &cobra.Command{
		Use:   "token",
		Short: "Print a bearer token that reads all of the channel at its gateways",
		Long: "Print a bearer token that reads all of the channel at its gateways, ahead of readers with no account.\n" +
			"What it reads counts for this account. An account has one token: a new one ends the last, and its downloads.",
		Example: "  TOKEN=$(surety token --expires 7d)\n" +
			"  curl -H \"Authorization: Bearer $TOKEN\" http://127.0.0.1:8080/sha1/f728d5bf1118a8c6e2dfee7c99efa0256246d1d3\n  surety token --end",
		Args: takes(0, 0),
		RunE: func(c *cobra.Command, args []string) error {
			switch remote := c.Flags().Changed("via"); {
			case end && (remote || expires != 0):
				return usagef("--end takes neither --expires nor --via")
			case end:
				return revoke(c, args)
			case remote:
				return createVia(c, args)
			}
			return create(c, args)
		},
	}
	expiresFlag(c, &expires)
	c.Flags().StringVar(&via, "via", "", "make it through the provider's gateway at this `URL`; needs no running node")
	c.Flags().BoolVar(&end, "end", false, "end this account's token, and make no new one")
	return c
}
