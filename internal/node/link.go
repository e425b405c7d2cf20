package node

import (
	"cmp"
	"context"
	"net/url"
	"strings"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/gateway"
	"github.com/surety-store/surety/internal/text"
)

// defaultPassLife is how long a link or a token works, unless the user says.
const defaultPassLife = 24 * time.Hour

func (n *Node) expiry(life time.Duration) (time.Time, error) {
	if life < 0 || life > gateway.MaxLife {
		return time.Time{}, fault.Invalid.Errorf("a link or a token works for up to %d days", gateway.MaxLife/(24*time.Hour))
	}
	// It counts in seconds, and lasts no less than was asked.
	return n.now().Add(cmp.Or(life, defaultPassLife) + time.Second - 1).Truncate(time.Second).UTC(), nil
}

// Token makes a bearer token for the channel's gateways, which ends the account's last.
func (n *Node) Token(ctx context.Context, on string, life time.Duration) (client.Token, error) {
	expires, err := n.expiry(life)
	if err != nil {
		return client.Token{}, err
	}
	token := bond.NewToken(n.account)
	if err := n.submit(ctx, on, bond.SetToken{Token: &bond.TokenTerms{Hash: token.Hash(), Expires: bond.TimeOf(expires)}}); err != nil {
		return client.Token{}, err
	}
	return client.Token{Token: token.Text(), Expires: expires}, nil
}

// EndToken ends the account's bearer token, if it has one.
func (n *Node) EndToken(ctx context.Context, on string) error {
	return n.submit(ctx, on, bond.SetToken{})
}

// Link signs a link to what the channel has. own is the address of this node's gateway, if it has one.
func (n *Node) Link(ctx context.Context, on, typed string, o client.LinkOptions, own string) (client.Link, error) {
	c, err := n.member(on)
	if err != nil {
		return client.Link{}, err
	}
	expires, err := n.expiry(o.Expires)
	if err != nil {
		return client.Link{}, err
	}
	base, err := gatewayBase(cmp.Or(o.Gateway, n.options.Config.GatewayURL, own))
	if err != nil {
		return client.Link{}, err
	}
	w, err := n.linked(ctx, c, typed)
	if err != nil {
		return client.Link{}, err
	}
	if base == "" && len(w.URLs) == 0 {
		return client.Link{}, fault.Invalid.Errorf("this node runs no gateway, and no distributor serves that\nname a gateway of the channel with --gateway URL, or start one with `surety run --gateway HOST:PORT`")
	} else if base == "" {
		base = strings.TrimSuffix(w.URLs[0], w.Route)
	}
	path := gateway.Link(n.keys.Account, c.ledger.ID(), expires, w.Route)
	return client.Link{URL: base + path, Path: path, Expires: expires}, nil
}

// linked finds what a link is to lead to, if this account may read it.
func (n *Node) linked(ctx context.Context, c *channel, typed string) (w client.Whereabouts, err error) {
	if !strings.HasPrefix(strings.ToLower(text.Unwrap(typed)), "feed://") {
		if err := c.ledger.Permits(ctx, bond.RequestFiles); err != nil {
			return w, err
		}
		return n.Locate(ctx, c.id, typed, func(client.Event) {})
	}
	ref, err := feeds.ParseURI(typed)
	if err != nil {
		return w, err
	} else if !c.knowsFeed(ref.Feed) {
		return w, fault.NotFound.Errorf("%s is not on %s\ncheck the URI", ref.Feed.URI(), c.name)
	}
	return client.Whereabouts{Route: gateway.FeedRoute(ref)}, c.ledger.Permits(ctx, bond.RequestFeeds)
}

// gatewayBase returns a gateway's URL as links begin with it.
func gatewayBase(typed string) (string, error) {
	if typed = strings.TrimRight(text.Unwrap(typed), "/"); typed == "" {
		return "", nil
	}
	u, err := url.Parse(typed)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || strings.ContainsAny(typed, "?#") {
		return "", fault.Invalid.Errorf("%.200q is not the URL of a gateway\nwrite it like https://files.example.org", typed)
	}
	return u.String(), nil
}
