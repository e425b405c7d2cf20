package client

import (
	"context"
	"io"
	"net/http"
	"strconv"
	"time"
)

// Address is a path of a service. Methods take one as SERVICE or SERVICE:/PATH.
type Address struct {
	Service string `json:"service"`
	Path    string `json:"path" doc:"With no slash at either end; empty for the service's root"`
	Route   string `json:"route" doc:"Where a gateway serves it: /service/SERVICE/PATH, percent-escaped"`
}

// Name is an address and the object that is published there.
type Name struct {
	Address
	URI       string    `json:"uri"`
	CID       string    `json:"cid"`
	Size      int64     `json:"size"`
	Dir       bool      `json:"dir"`
	Dangling  bool      `json:"dangling" doc:"No bag has the object any more, so nothing is served here"`
	Publisher string    `json:"publisher" doc:"An account"`
	Time      time.Time `json:"time"`
}

// NameChange tells what became of the object that an address had.
type NameChange struct {
	Address
	Old        string `json:"old" doc:"Its CID, or empty if the address was free or has not changed"`
	OldDeleted bool   `json:"old_deleted" doc:"It has been deleted from the service's bag"`
}

// Publication is an object that has been given an address.
type Publication struct {
	File
	NameChange
}

// PublishOptions shape a publication.
type PublishOptions struct {
	KeepOld bool // leave the object that the address had in the service's bag
}

func onAddress(method, route, address string) request {
	return request{method: method, route: route}.with("address", address)
}

// Publish puts the file or tree at path in the service's bag, which it makes if
// need be, and binds the address to it once holders have accepted it.
func (c *Client) Publish(ctx context.Context, path, address string, o PublishOptions) (Publication, error) {
	return c.publish(ctx, address, o, func(into PutOptions) (File, error) { return c.Put(ctx, path, into) })
}

// PublishStream is Publish for the bytes of r.
func (c *Client) PublishStream(ctx context.Context, r io.Reader, address string, o PublishOptions) (Publication, error) {
	return c.publish(ctx, address, o, func(into PutOptions) (File, error) { return c.PutStream(ctx, r, into) })
}

func (c *Client) publish(ctx context.Context, address string, o PublishOptions, put func(PutOptions) (File, error)) (Publication, error) {
	bag, err := call[Bag](ctx, c, onAddress(http.MethodPost, "services", address))
	if err != nil {
		return Publication{}, err
	}
	file, err := put(PutOptions{Bag: strconv.FormatUint(bag.ID, 10)})
	if err != nil {
		return Publication{}, err
	}
	p, err := c.PublishURI(ctx, file.CID, address, o)
	return Publication{file, p.NameChange}, err
}

// PublishURI binds an address to an object that lies in any bag of the channel.
func (c *Client) PublishURI(ctx context.Context, uri, address string, o PublishOptions) (Publication, error) {
	return call[Publication](ctx, c, onAddress(http.MethodPost, "names", address).with("uri", uri).with("keep_old", strconv.FormatBool(o.KeepOld)))
}

// Unpublish frees an address.
func (c *Client) Unpublish(ctx context.Context, address string, o PublishOptions) (NameChange, error) {
	return call[NameChange](ctx, c, onAddress(http.MethodDelete, "names", address).with("keep_old", strconv.FormatBool(o.KeepOld)))
}

// Names lists the names at and below an address, or for "" those of every service.
func (c *Client) Names(ctx context.Context, address string) ([]Name, error) {
	return call[[]Name](ctx, c, onAddress(http.MethodGet, "names", address))
}

// Whereabouts is where distributors serve something.
type Whereabouts struct {
	URLs   []string `json:"urls" doc:"One for each distributor; empty if none serves it"`
	Route  string   `json:"route" doc:"Its path on any gateway"`
	Bags   []BagRef `json:"bags" doc:"The bags that have it, or the tree that it lies in"`
	Public bool     `json:"public" doc:"The channel has public-reads, so the URLs need no token"`
}

// Locate returns the URLs that serve a URI, or SERVICE:/PATH.
func (c *Client) Locate(ctx context.Context, uri string) (Whereabouts, error) {
	return call[Whereabouts](ctx, c, request{method: http.MethodGet, route: "locate"}.with("uri", uri))
}
