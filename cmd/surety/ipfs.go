package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
)

func (a *app) ipfsCommands() []*cobra.Command {
	return []*cobra.Command{group("ipfs", "Let IPFS clients read from the channel, and upload from one",
		&cobra.Command{
			Use:   "addrs [URI]",
			Short: "Print the addresses of a file's holders, or of all providers, for an IPFS client",
			Long: "Print the addresses of a file's holders, or of all providers, for an IPFS client to connect to.\n" +
				"They answer it under public-reads, or once its peer ID is registered.",
			Example: "  ipfs swarm connect $(surety ipfs addrs sha1://f728d5bf1118a8c6e2dfee7c99efb0256246d1d3)",
			Args:    takes(0, 1),
			RunE: request(a, func(ctx context.Context, c *client.Client, args []string) ([]string, error) {
				return c.IPFSAddrs(ctx, optional(args))
			}, func(addrs []string) error { return say("%s", printable(strings.Join(addrs, "\n"))) }),
		},
		&cobra.Command{
			Use:   "register PEER_ID|MULTIADDR...",
			Short: "Let an IPFS peer read as this member does",
			Long: "Let an IPFS peer read as this member does. It puts no bond at stake, and needs no address.\n" +
				"Kubo announces what it fetches on the public IPFS network, and serves it to anyone who asks.",
			Example: "  surety ipfs register $(ipfs id -f '<id>')",
			Args:    takes(1, many),
			RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.IPFSPeer, error) {
				return c.RegisterPeer(ctx, args...)
			}, func(p client.IPFSPeer) error { return say("registered %s as a reader", p.Peer) }),
		},
		&cobra.Command{
			Use:     "unregister PEER_ID",
			Short:   "End an IPFS peer's roles as reader and source (its member, or the owner)",
			Example: "  surety ipfs unregister $(ipfs id -f '<id>')",
			Args:    takes(1, 1),
			RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.IPFSPeer, error) {
				return c.UnregisterPeer(ctx, args[0])
			}, func(p client.IPFSPeer) error { return say("unregistered %s", p.Peer) }),
		},
		&cobra.Command{
			Use:     "ls",
			Short:   "List the IPFS peers that members have registered",
			Example: "  surety ipfs ls",
			Args:    takes(0, 0),
			RunE: request(a, func(ctx context.Context, c *client.Client, _ []string) ([]client.IPFSPeer, error) {
				return c.IPFSPeers(ctx)
			}, showIPFSPeers),
		},
		a.ipfsPutCommand(),
	)}
}

func (a *app) ipfsPutCommand() *cobra.Command {
	var o client.IPFSPutOptions
	c := &cobra.Command{
		Use:   "put CID --from MULTIADDR|PEER_ID",
		Short: "Store a CID on the channel, whose holders fetch it from an IPFS peer",
		Long: "Store a CID on the channel, whose holders fetch it from an IPFS peer, and print its URI.\n" +
			"It registers the peer as a source, which does not let it read. The holders must be able to dial it,\n" +
			"and this account needs a bond, which burns if the peer serves bad bytes. This node reads it all once,\n" +
			"and keeps nothing. It returns as `surety put` does.",
		Example: "  surety ipfs put $(ipfs add -Qr scans) --from \"$(ipfs id -f '<addrs>')\" --name scans",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.File, error) {
			if len(o.From) == 0 {
				return client.File{}, usagef("say which IPFS peer has it: give --from an address that `ipfs id` prints")
			}
			return c.PutFromIPFS(ctx, args[0], o)
		}, showURI),
	}
	c.Flags().StringArrayVar(&o.From, "from", nil, "the `PEER`: one or more of its multiaddrs, or its ID if they are registered")
	bagFlag(c, &o.Bag, "the `BAG` that it goes in (default: this account's first)")
	c.Flags().StringVar(&o.Name, "name", "", "the `NAME` in its URI")
	return c
}

func showIPFSPeers(peers []client.IPFSPeer) error {
	if len(peers) == 0 {
		return nil
	}
	rows := [][]string{{"PEER", "ACCOUNT", "ROLES", "ADDRESSES"}}
	for _, p := range peers {
		var roles []string
		if p.Reader {
			roles = append(roles, "reader")
		}
		if p.Source {
			roles = append(roles, "source")
		}
		rows = append(rows, []string{p.Peer, p.Account, strings.Join(roles, ","), strings.Join(p.Addrs, " ")})
	}
	return table(rows)
}
