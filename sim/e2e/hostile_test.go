package e2e

import (
	"bytes"
	"context"
	varint "encoding/binary"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/home"
	"github.com/surety-store/surety/p2p"
	"github.com/surety-store/surety/sim/internal/proc"
)

var protocols = []string{
	"blocks/1", "upload/1", "parcel/1", "locate/1", "alert/1", "cache/1", "confirm/1", "inquiry/1",
	"feed-head/1", "feed-get/1", "feed-push/1", "feed-list/1", "feed-terms/1", "feed-watch/1",
	"history/1", "ledger/1", "position/1", "snapshot/1", "gossip/1", "kad/1.0.0", "dial-back/1",
	"task-offer/1", "task-run/1", "task-keep/1", "task-lookup/1", "join/1",
}

type oneHub peer.AddrInfo

func (oneHub) IsMember(peer.ID) bool    { return true }
func (h oneHub) Hubs() []peer.AddrInfo  { return []peer.AddrInfo{peer.AddrInfo(h)} }
func (oneHub) Changed() <-chan struct{} { return nil }

// inPlaceOf stops a member's node, and returns a bare channel with its key.
func inPlaceOf(t *testing.T, member, hub *proc.Node) (*p2p.Channel, peer.ID) {
	ok(t, member.Stop())
	h, err := home.Open(member.Home)
	ok(t, err)
	keys, err := h.Keys()
	ok(t, err)
	host, err := p2p.NewHost(p2p.Config{Key: keys.Node, Listen: []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")}})
	ok(t, err)
	t.Cleanup(func() { ok(t, host.Close()) })
	status := result[client.Status](t, hub, "status")
	info, err := peer.AddrInfoFromString(status.Addrs[0])
	ok(t, err)
	channel, err := host.Channel(p2p.ChannelConfig{ID: status.Channels[0].ID, Dir: t.TempDir(), Roster: oneHub(*info)})
	ok(t, err)
	return channel, info.ID
}

func framed(size int, body []byte) []byte {
	return append(varint.AppendUvarint(nil, uint64(size)), body...)
}

// assault is so many streams at a time to one protocol, each held after its payload.
type assault struct {
	protocol string
	payload  []byte
	streams  int
}

func assaults() (all []assault) {
	nested, noise := bytes.Repeat([]byte{0x81}, 4000), make([]byte, 16<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	stalling := func(size int) []byte { return framed(size, noise[:size-1]) } // just short of its end
	for _, payload := range [][]byte{
		framed(1<<40, noise[:4<<20]),         // oversized
		framed(len(nested), nested),          // endlessly nested
		framed(5, []byte{0x9a, 0, 15, 0, 0}), // an array that claims a million elements
		framed(1, []byte{0xa0}),              // a question with no fields, whose answer is never read
		framed(200, noise[:200]),
		stalling(4000), stalling(400 << 10), stalling(2 << 20), stalling(4 << 20),
	} {
		for _, protocol := range protocols {
			all = append(all, assault{protocol, payload, 2})
		}
	}
	// Without a budget for each peer, any one of the first three would take over a GiB.
	nulls := append([]byte{0xa1, 5, 0x9a, 0, 15, 0, 0}, bytes.Repeat([]byte{0xf6}, 15<<16)...)
	return append(all,
		assault{"task-keep/1", stalling(16 << 20), 72},
		assault{"feed-push/1", framed(len(nulls), nulls), 32},
		assault{"kad/1.0.0", stalling(4 << 20), 272},
		assault{"history/1", []byte{9}, 40},
	)
}

func TestHostileMemberHoldsUpNoOne(t *testing.T) {
	providers, members := newChannel(t, 1, 2)
	provider, honest := providers[0], members[0]
	hostile, target := inPlaceOf(t, members[1], provider)

	ctx, stop := context.WithCancel(t.Context())
	var attack sync.WaitGroup
	defer attack.Wait()
	defer stop()
	var opened, atOnce atomic.Int64
	for _, a := range assaults() {
		atOnce.Add(int64(a.streams))
		for range a.streams {
			attack.Go(func() {
				for ctx.Err() == nil {
					s, err := hostile.Open(ctx, target, a.protocol)
					if err != nil {
						continue
					}
					held, release := context.WithTimeout(ctx, 5*time.Second)
					context.AfterFunc(held, func() { _ = s.Reset() })
					_, _ = s.Write(a.payload)
					opened.Add(1)
					<-held.Done()
					release()
				}
			})
		}
	}
	rounds := func(n int64) func() bool { return func() bool { return opened.Load() >= n*atOnce.Load() } }
	eventually(t, "every stream is open", rounds(1))
	file := newFile(t, 1, 3*mib)
	uri := result[client.File](t, honest, "put", file).URI
	newcomer := newNode(t)
	ok(t, provider.Admit(t.Context(), newcomer, "member"))
	getsBack(t, newcomer, uri, file)
	feed := result[client.Feed](t, honest, "feed", "create", "log").URI
	appends(t, honest, feed, "1\n", 0)
	readsFeed(t, provider, "1\n", feed)
	eventually(t, "the streams are opened again", rounds(2))

	peak, err := provider.PeakMemory()
	if t.Logf("the provider took %d MiB", peak/mib); err != nil && runtime.GOOS == "linux" || peak > 512*mib {
		t.Errorf("that is too much, or unknown: %v", err)
	}
}
