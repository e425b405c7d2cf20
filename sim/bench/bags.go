package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/proc"
)

// bagsAtOnce is how many requests to make a bag are open at a time.
const bagsAtOnce = 64

func benchBags(ctx context.Context, o options, dir string) error {
	fmt.Print("\nBags on three providers\n\n")
	var peak int64
	if err := onChannel(ctx, o, dir, &peak, func(s *surety) error { return s.fillWithBags(ctx, o.objects/5) }); err != nil {
		return err
	}
	fmt.Printf("\n\npeak memory of any node  %d MiB  under %d: %s\n", peak>>20, mostMemory>>20, metOrMissed(peak < mostMemory))
	return nil
}

// fillWithBags makes bags, which all lie on each of the three buckets, and then
// has a fourth provider take over those of one bucket.
func (s *surety) fillWithBags(ctx context.Context, n int) error {
	c, err := client.Open(s.uploader.Home)
	if err != nil {
		return err
	}
	defer c.Close()
	start := time.Now()
	g, making := errgroup.WithContext(ctx)
	g.SetLimit(bagsAtOnce)
	for i := range n {
		g.Go(func() error {
			_, err := c.CreateBag(making, client.BagOptions{Name: fmt.Sprint("bag-", i)})
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return err
	}
	made := time.Since(start)
	puts, err := s.timeWrites(ctx, func(writes int) bool { return writes < 20 })
	if err != nil {
		return err
	}

	owner := s.nodes[0]
	fourth, err := proc.Init(ctx, owner.Binary, filepath.Join(filepath.Dir(owner.Home), "provider-4"))
	if s.nodes = append(s.nodes, fourth); err != nil {
		return err
	}
	start = time.Now()
	if err := errors.Join(fourth.Start(ctx), owner.Admit(ctx, fourth, "provider")); err != nil {
		return err
	}
	joined := time.Since(start)
	if _, err := proc.JSON[client.Bucket](ctx, owner, "bucket", "vacate", "3"); err != nil {
		return err
	}
	err = until(ctx, func() (bool, error) {
		taker, err := c.Bucket(ctx, 4)
		return taker.Bags >= int64(n), err
	})
	fmt.Printf("%7d bags on each bucket: %.2f ms to make each; a put then takes %d ms; a new provider joins in %.1f s, and has one bucket's bags in %.0f s",
		n, 1000*made.Seconds()/float64(n), middle(puts).Milliseconds(), joined.Seconds(), time.Since(start).Seconds())
	return err
}
