package node

import (
	"context"

	"github.com/surety-store/surety/cas"
)

// parseName turns what a user typed into a name in the store or on a channel.
func (n *Node) parseName(_ context.Context, _, uri string) (cas.Name, error) {
	return cas.ParseName(uri)
}
