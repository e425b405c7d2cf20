package node

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/kachery/uri"
)

// Locate returns the URLs of the distributors that serve a URI or an address.
func (n *Node) Locate(ctx context.Context, on, typed string, observe Observer) (client.Whereabouts, error) {
	w := client.Whereabouts{URLs: []string{}, Bags: []client.BagRef{}}
	c, err := n.member(on)
	if err != nil {
		return w, err
	}
	name, route, err := n.routed(ctx, c, typed)
	if err != nil {
		return w, err
	}
	all, err := n.containing(ctx, c, name)
	if err != nil {
		return w, err
	}
	view, checked := c.ledger.View(), all.checked()
	for _, e := range checked {
		outlets, err := view.Outlets(e.Bag)
		if err != nil && !errors.Is(err, fault.NotFound) {
			return w, err
		}
		for _, o := range outlets {
			if !slices.Contains(w.URLs, o.URL+route) {
				w.URLs = append(w.URLs, o.URL+route)
			}
		}
		w.Bags = append(w.Bags, refOf(*e.bag))
	}
	state, err := view.Channel()
	switch w.Route, w.Public = route, state.Settings.PublicReads; {
	case len(all) == 0:
		observe.notice("no distributor serves it, for it lies in no bag\nput it on the channel first")
	case len(checked) == 0:
		observe.notice("no distributor serves it, for no holder has accepted it yet\nsee `surety uploads ls --all`")
	case len(w.URLs) == 0:
		observe.notice("no distributor serves it: none that is live has bag %s\nsee `surety distribution bucket ls`; any member's gateway serves it at %s",
			strings.Join(checked.bagLabels(), " or "), route)
	case !w.Public:
		observe.notice("channel %s is private, so a reader also needs a token or a signed link", c.name)
	}
	return w, err
}

// routed returns the content that a URI or an address stands for, and its path on a gateway.
func (n *Node) routed(ctx context.Context, c *channel, typed string) (cas.Name, string, error) {
	_, noURI := uri.Parse(typed)
	if noURI == nil {
		name, err := n.parseName(ctx, c.id, typed)
		return name, contentRoute(name), err
	}
	view := c.ledger.View()
	at, err := parseServicePath(typed)
	if _, unknown := view.Service(at.service); unknown != nil && !looksLikeAddress(typed) {
		return cas.Name{}, "", noURI
	} else if err != nil {
		return cas.Name{}, "", err
	}
	name, rest, err := view.Resolve(at.service, at.segments)
	if err != nil {
		return cas.Name{}, "", err
	}
	if lying, err := view.ByCID(name.CID); err == nil && len(lying) == 0 {
		return cas.Name{}, "", fault.NotFound.Errorf("%s points to %s, which has left the channel\npublish something there, or unpublish it", name, name.CID)
	}
	return cas.Name{CID: name.CID, Path: rest}, at.route(), nil
}

// looksLikeAddress tells an unknown service from a broken URI.
func looksLikeAddress(typed string) bool {
	_, path, colon := strings.Cut(typed, ":")
	return strings.Contains(typed, serviceRoute) && !colon || colon && !strings.HasPrefix(path, "//")
}

// containing returns the commitments of the object that name stands for, or that it is a part of.
func (n *Node) containing(ctx context.Context, c *channel, name cas.Name) (entries, error) {
	on, top := []*channel{c}, cas.Name{CID: name.CID, SHA1: name.SHA1}
	all, err := lookUpOn(on, top)
	if err != nil || len(name.Path) == 0 && len(all) > 0 {
		return all, err
	}
	place, absent := n.store.Locate(top, c.id)
	if absent == nil {
		if _, err := n.store.Locate(name, c.id); errors.Is(err, fault.NotFound) {
			return nil, err // the tree is here, and has no such path
		}
		if len(all) == 0 {
			all, err = lookUpOn(on, cas.Name{CID: place.Root.CID})
		}
		if err != nil || len(all) > 0 {
			return all, err
		}
	}
	// What this node got by itself may be a part of a tree elsewhere.
	switch place, err = c.peering.Stat(ctx, name); {
	case err == nil && len(all) == 0:
		return lookUpOn(on, cas.Name{CID: place.Root.CID})
	case absent == nil, len(all) > 0 && errors.Is(err, fault.Unavailable):
		return all, nil // a distributor may have what no holder can confirm now
	}
	return all, err
}
