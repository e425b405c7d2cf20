package client

import (
	"context"
	"net/url"
	"strconv"
)

// ImportOptions shape an import from kachery.
type ImportOptions struct {
	Put bool // also put the files, and the feeds whose keys are here, on the channel
}

// Import is the outcome of taking in a kachery store.
type Import struct {
	Dir      string         `json:"dir"`
	Files    ImportCount    `json:"files"`
	Links    ImportCount    `json:"links"`
	Mutables ImportCount    `json:"mutables"`
	Entries  ImportCount    `json:"entries" doc:"Of all feeds"`
	Bytes    int64          `json:"bytes" doc:"Of the files and links that were added"`
	InPlace  int            `json:"in_place" doc:"Files, links aside, that could not be linked into the store, and are lost if the old one is deleted"`
	Differ   int            `json:"differ" doc:"Mutables that have another value here, and keep it"`
	Subfeeds []ImportedFeed `json:"subfeeds"`
	Put      int            `json:"put" doc:"Files that this import put on the channel"`
	Damaged  []ImportDamage `json:"damaged"`
}

// ImportCount counts what went in of one kind.
type ImportCount struct {
	Added   int `json:"added"`
	Present int `json:"present" doc:"Here already, or a page or manifest of a file that is"`
}

// ImportedFeed is a subfeed that was taken in.
type ImportedFeed struct {
	URI      string `json:"uri"`
	Entries  uint64 `json:"entries"`
	Writable bool   `json:"writable" doc:"Its key is here; otherwise it stays on this machine"`
}

// ImportDamage is something in a kachery store that was left out.
type ImportDamage struct {
	Kind    string `json:"kind" doc:"file, link, mutable or feed"`
	Name    string `json:"name" doc:"A path, a key or a URI"`
	Problem string `json:"problem"`
}

// ImportKachery takes in the kachery store at dir, which the node reads and
// does not change. Damage is in the result, and is not an error.
func (c *Client) ImportKachery(ctx context.Context, dir string, o ImportOptions) (Import, error) {
	return callWithPath[Import](ctx, c, "kachery-import", url.Values{"put": {strconv.FormatBool(o.Put)}}, "dir", dir)
}
