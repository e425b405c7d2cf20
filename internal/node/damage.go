package node

import (
	"crypto/ed25519"
	"os"

	"github.com/surety-store/surety/internal/fault"
)

// checkFeeds names damage at the start, rather than at the first use of a feed.
func (n *Node) checkFeeds() error {
	keys, _ := os.ReadDir(n.home.Path(feedKeysDir)) // it is made with the first
	for _, key := range keys {
		if info, err := key.Info(); err == nil && info.Size() < 2*ed25519.SeedSize && key.Name()[0] != '.' {
			n.log.Warn("a feed's key is damaged: delete it, and give `surety feed create` the feed's name", "path", n.home.Path(feedKeysDir, key.Name()))
		}
	}
	return n.feedStore().Check()
}

// checkNeverJoined accepts a channel's folder without a membership only if it
// is what a create or join leaves that broke off before it began.
func (n *Node) checkNeverJoined(id string) error {
	if ledger, _ := os.ReadDir(n.home.Path(channelsDir, id, ledgerDir)); len(ledger) == 0 {
		return nil
	}
	return fault.Corrupt.Errorf("%s is missing\nrestore it from a backup, or copy it from another member's home",
		n.home.Path(channelsDir, id, membershipFile))
}
