package p2p

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
)

const (
	bookVersion = 1
	// maxBookEntries is how many hubs, past and present, are remembered.
	maxBookEntries = 1024
)

type bookFile struct {
	Version uint32      `cbor:"1,keyasint"`
	Entries []bookEntry `cbor:"2,keyasint"` // the last changed comes first
}

type bookEntry struct {
	ID    []byte   `cbor:"1,keyasint"`
	Addrs []string `cbor:"2,keyasint"`
}

// addressBook remembers on disk where hubs were last reached. A node needs it
// to get a roster that is newer than its own.
type addressBook struct {
	path    string
	mu      sync.Mutex
	entries []bookEntry
}

func openAddressBook(path string, log *slog.Logger) (*addressBook, error) {
	b := &addressBook{path: path}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return b, nil
	} else if err != nil {
		return nil, err
	}
	switch file, err := codec.Decode[bookFile](data); {
	case err != nil:
		log.Warn("the address book is damaged; starting a new one", "path", path, "err", err)
	case file.Version > bookVersion:
		return nil, fault.Invalid.Errorf("address book %q has version %d, and this program knows only %d: upgrade it", path, file.Version, bookVersion)
	default:
		b.entries = file.Entries
	}
	return b, nil
}

func (b *addressBook) index(p peer.ID) int {
	return slices.IndexFunc(b.entries, func(e bookEntry) bool { return peer.ID(e.ID) == p })
}

func (b *addressBook) get(p peer.ID) []multiaddr.Multiaddr {
	b.mu.Lock()
	defer b.mu.Unlock()
	var addrs []multiaddr.Multiaddr
	if i := b.index(p); i >= 0 {
		for _, text := range b.entries[i].Addrs {
			if a, err := multiaddr.NewMultiaddr(text); err == nil {
				addrs = append(addrs, a)
			}
		}
	}
	return addrs
}

// put replaces p's addresses, unless addrs is empty. It writes only a change.
func (b *addressBook) put(p peer.ID, addrs []multiaddr.Multiaddr) error {
	var texts []string
	for _, a := range addrs {
		texts = append(texts, a.String())
	}
	slices.Sort(texts)
	texts = slices.Compact(texts)

	b.mu.Lock()
	defer b.mu.Unlock()
	i := b.index(p)
	if len(texts) == 0 || i >= 0 && slices.Equal(b.entries[i].Addrs, texts) {
		return nil
	}
	if i >= 0 {
		b.entries = slices.Delete(b.entries, i, i+1)
	}
	b.entries = slices.Insert(b.entries, 0, bookEntry{[]byte(p), texts})
	b.entries = b.entries[:min(len(b.entries), maxBookEntries)]
	return durable.WriteFile(b.path, codec.Encode(bookFile{bookVersion, b.entries}), 0o600)
}
