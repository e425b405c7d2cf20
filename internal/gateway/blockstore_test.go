package gateway

import (
	"errors"
	"net/http/httptest"
	"testing"
	"testing/synctest"

	"golang.org/x/sync/semaphore"
)

func TestBoxosResponsesShareBoundedMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		memory := semaphore.NewWeighted(ipfsMemory)
		begin := func(query string) (*requestBlocks, error) {
			x := newExchange(httptest.NewRecorder(), httptest.NewRequest("GET", "/ipfs/bafkqaaa?"+query, nil))
			r := newRequestBlocks(&content{}, false, memory)
			return r, r.reserve(t.Context(), costOf(x, false), false)
		}
		var last *requestBlocks
		archives := 0
		for r, err := begin("format=tar"); !errors.Is(err, errBusy); r, err = begin("format=tar") {
			last, archives = r, archives+1
		}
		if _, err := begin("format=raw"); archives != 21 || err != nil {
			t.Fatalf("%d archives at once, and then a block: %v", archives, err)
		}
		last.close()
		if _, err := begin("format=tar"); err != nil {
			t.Errorf("after one has ended: %v", err)
		}
	})
}
