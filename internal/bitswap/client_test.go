package bitswap

import (
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	blocks "github.com/ipfs/go-block-format"

	"github.com/surety-store/surety/internal/fault"
)

func TestALieIsNotBlamedOnALateBlock(t *testing.T) {
	for name, lies := range map[string]int{"told once": 1, "told twice": 2} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := &Client{book: newBook(), life: t.Context(), reading: make(chan struct{}, 1), news: make(chan struct{}, 1)}
				arrive := func(data string) {
					if err := c.readBlock(strings.NewReader(data), len(data)); err != nil {
						t.Error(err)
					}
				}
				late, rotten := blocks.NewBlock([]byte("late")).Cid(), blocks.NewBlock([]byte("rotten")).Cid()
				_ = c.Ask(late, rotten)
				c.due()
				for range lies {
					arrive("rot")
				}
				const pause = maxSilence - time.Second
				began := time.Now()
				defer time.AfterFunc(pause, func() { arrive("late") }).Stop()
				if _, err := c.Receive(late); err != nil {
					t.Fatalf("the late block: %v", err)
				}
				if _, err := c.Receive(rotten); !errors.Is(err, fault.Corrupt) || time.Since(began) != pause {
					t.Fatalf("the rotten block, after %s: %v", time.Since(began), err)
				}
			})
		})
	}
}
