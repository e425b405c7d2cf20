package p2p

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"github.com/surety-store/surety/internal/fault"
)

const (
	// directKeys is how many keys Advertise waits for.
	directKeys = 64
	// stragglerWait is how long Advertise waits for further hubs once every key
	// has reached one.
	stragglerWait = 250 * time.Millisecond
)

// Advertise tells the channel that this node has what keys name, until
// Withdraw or Close. On return the first 64 can be found. If the error is
// fault.Unavailable, no hub could be reached; they are told once one can be.
func (c *Channel) Advertise(ctx context.Context, keys ...multihash.Multihash) error {
	if err := c.AdvertiseLater(keys...); err != nil || len(keys) == 0 {
		return err
	}
	hubs := c.readHubs()
	shares := map[peer.ID][]multihash.Multihash{}
	missing := map[string]bool{}
	for _, key := range keys[:min(len(keys), directKeys)] {
		missing[string(key)] = true
		for _, id := range closestHubs(hubs, string(key)) {
			shares[id] = append(shares[id], slices.Clone(key))
		}
	}

	delivered := make(chan []multihash.Multihash, len(shares))
	for id, share := range shares {
		if !c.tasks.spawn(func() {
			ctx, cancel := context.WithTimeout(c.tasks.ctx, openTimeout)
			defer cancel()
			if c.adverts.deliver(ctx, id, share) != nil {
				share = nil
			}
			delivered <- share
		}) {
			return errClosed
		}
	}
	var enough <-chan time.Time
	for range shares {
		select {
		case share := <-delivered:
			for _, key := range share {
				delete(missing, string(key))
			}
			if len(missing) == 0 && enough == nil {
				enough = time.After(stragglerWait)
			}
		case <-enough:
			return nil
		case <-ctx.Done():
			return fault.Unavailable.Errorf("advertise: %w", ctx.Err())
		}
	}
	if len(missing) > 0 {
		return noHubAnswered(len(hubs))
	}
	return nil
}

// AdvertiseLater is Advertise without the wait, for any number of keys. Keys
// are not remembered across a restart: the caller repeats them.
func (c *Channel) AdvertiseLater(keys ...multihash.Multihash) error {
	if err := checkKeys(keys...); err != nil {
		return err
	}
	if !c.tasks.enter() {
		return errClosed
	}
	defer c.tasks.leave()
	if len(c.host.Addrs()) == 0 {
		return fault.Invalid.Errorf("cannot advertise: this node listens on no address")
	}
	own := make([]multihash.Multihash, len(keys))
	for i, key := range keys {
		own[i] = slices.Clone(key)
	}
	// The sweeper would store them too, but only logs a failure to.
	fresh, err := c.adverts.keys.Put(c.tasks.ctx, own...)
	if err == nil {
		err = c.adverts.sweeper.StartProviding(true, fresh...)
	}
	if err != nil {
		return fmt.Errorf("advertise: %w", err)
	}
	return nil
}

// Withdraw stops the renewal of keys. Hubs keep what they have until it
// expires, so Find can name a node that no longer has the thing.
func (c *Channel) Withdraw(keys ...multihash.Multihash) error {
	if err := checkKeys(keys...); err != nil {
		return err
	}
	if !c.tasks.enter() {
		return errClosed
	}
	defer c.tasks.leave()
	return c.adverts.sweeper.StopProviding(keys...)
}
