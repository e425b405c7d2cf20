package p2p

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

func dialBackRequest(t testing.TB, addrs []multiaddr.Multiaddr) []byte {
	var request [][]byte
	for _, a := range addrs {
		request = append(request, a.Bytes())
	}
	var frame bytes.Buffer
	check(t, codec.Write(&frame, request))
	return frame.Bytes()
}

// It only reads the addresses, and dials none.
func FuzzDialBackRequest(f *testing.F) {
	f.Add(dialBackRequest(f, parseAddrs(tcpAddr, quicAddr, "/dns4/localhost/tcp/443/tls/ws", tcpAddr+"/p2p/"+IDOf(keyOf("hub")).String()+"/p2p-circuit")))
	f.Add(dialBackRequest(f, slices.Repeat(parseAddrs(tcpAddr), triedAddrs+1)))
	f.Add(dialBackRequest(f, []multiaddr.Multiaddr{nil}))
	f.Fuzz(func(t *testing.T, frame []byte) {
		addrs, err := readDialBack(bytes.NewReader(frame))
		if err != nil {
			return
		}
		if len(addrs) > triedAddrs || slices.ContainsFunc(addrs, func(a multiaddr.Multiaddr) bool { return len(a) == 0 || transportOf(a) == "" }) {
			t.Fatalf("%x would have it dial %v", frame, addrs)
		}
		again, err := readDialBack(bytes.NewReader(dialBackRequest(t, addrs)))
		if err != nil || !slices.EqualFunc(again, addrs, multiaddr.Multiaddr.Equal) {
			t.Fatalf("%v is read as %v, %v", addrs, again, err)
		}
	})
}

// Whatever the file held, the book keeps what it is told next, unless the file is of a later version.
func FuzzAddressBook(f *testing.F) {
	hub, addrs := IDOf(keyOf("hub")), parseAddrs(tcpAddr)
	whole := codec.Encode(bookFile{bookVersion, []bookEntry{{[]byte(hub), []string{quicAddr, "no address"}}, {}}})
	f.Add(whole)
	f.Add(whole[:len(whole)/2])
	f.Add(codec.Encode(bookFile{Version: bookVersion + 1}))
	f.Fuzz(func(t *testing.T, data []byte) {
		path, log := filepath.Join(t.TempDir(), "addresses"), slog.New(slog.DiscardHandler)
		check(t, os.WriteFile(path, data, 0o600))
		book, err := openAddressBook(path, log)
		if file, _ := codec.Decode[bookFile](data); file.Version > bookVersion && fault.Of(err) == fault.Invalid {
			return
		}
		check(t, err)
		for _, e := range book.entries {
			if got := book.get(peer.ID(e.ID)); slices.ContainsFunc(got, func(a multiaddr.Multiaddr) bool { return len(a) == 0 }) {
				t.Fatalf("%q gives an empty address", e.Addrs)
			}
		}
		check(t, book.put(hub, addrs))
		book, err = openAddressBook(path, log)
		check(t, err)
		if got := book.get(hub); !slices.EqualFunc(got, addrs, multiaddr.Multiaddr.Equal) {
			t.Fatalf("after %x, it recalls %v", data, got)
		}
	})
}
