package bitswap

import (
	"errors"
	"hash/maphash"
	"math"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
)

const (
	// maxOwed is how many wants a peer has at once. Kubo drops those past 1,024,
	// and opens a stream for each answer.
	maxOwed = 128
	// maxAsked bounds the record of one Client, at about 5 MB. A longer download dials again.
	maxAsked = 1 << 18
	// maxSurplus bounds the bytes that wait to be received, and those that answer nothing.
	maxSurplus = 64 << 20
)

var errWasteful = errors.New("it sent too many blocks twice, or out of turn")

// book is a Client's record of what it has asked for. It goes by multihash,
// since a peer may answer under another CID of the same bytes.
type book struct {
	seed     maphash.Seed
	asked    map[uint64]struct{} // never forgets
	kinds    []hashKind          // of all that was asked; only appended to
	requests map[string]*request // until they are received
	unsent   []*request
	priority uint64 // falls, so that the peer answers in order

	owed         int      // requests that were sent, and have no answer
	lies         []uint64 // each once, since a want that is repeated gets the same lie again
	held, wasted int      // bytes
}

type hashKind struct {
	code   uint64
	length int
}

type request struct {
	id             cid.Cid
	askers         int
	sent, answered bool
	data           []byte // nil if the peer lacks the block
}

func newBook() *book {
	return &book{seed: maphash.MakeSeed(), asked: map[uint64]struct{}{}, requests: map[string]*request{}, priority: math.MaxInt32}
}

func (b *book) full() bool { return len(b.asked)-len(b.requests) >= maxAsked }

func (b *book) want(id cid.Cid) {
	hash, prefix := id.Hash(), id.Prefix()
	b.asked[maphash.Bytes(b.seed, hash)] = struct{}{}
	if kind := (hashKind{prefix.MhType, prefix.MhLength}); !slices.Contains(b.kinds, kind) {
		b.kinds = append(b.kinds, kind)
	}
	r := b.requests[string(hash)]
	if r == nil {
		r = &request{id: id}
		b.requests[string(hash)], b.unsent = r, append(b.unsent, r)
	}
	r.askers++
}

// due returns the wantlist to send now. A liar is asked for nothing more.
func (b *book) due() (list []byte) {
	for len(b.unsent) > 0 && len(b.lies) == 0 && (b.unsent[0].sent || b.owed < maxOwed) {
		r := b.unsent[0]
		if b.unsent = b.unsent[1:]; r.answered {
			continue
		}
		if !r.sent {
			r.sent = true
			b.owed++
		}
		b.priority--
		list = appendWant(list, r.id, b.priority)
	}
	return list
}

// repeat makes all that is owed due again.
func (b *book) repeat() {
	var owed []*request
	for _, r := range b.requests {
		if r.sent && !r.answered {
			owed = append(owed, r)
		}
	}
	b.unsent = append(owed, b.unsent...)
}

// answer reports whether a request was waiting for this.
func (b *book) answer(hash multihash.Multihash, data []byte) bool {
	r := b.requests[string(hash)]
	if r == nil || r.answered {
		return false
	}
	if r.sent {
		b.owed--
	}
	r.answered, r.data = true, data
	b.held += len(data)
	return true
}

// arrived files a block under one of its sums, or else as a repeat or a lie.
func (b *book) arrived(data []byte, sums []multihash.Multihash) error {
	if !slices.ContainsFunc(sums, func(sum multihash.Multihash) bool { return b.answer(sum, data) }) {
		b.wasted += len(data)
		if !slices.ContainsFunc(sums, b.wasAsked) {
			b.noteLie(data)
		}
	}
	if max(b.held, b.wasted) > maxSurplus {
		return errWasteful
	}
	return nil
}

func (b *book) noteLie(data []byte) {
	if lie := maphash.Bytes(b.seed, data); len(b.lies) < maxOwed && !slices.Contains(b.lies, lie) {
		b.lies = append(b.lies, lie)
	}
}

func (b *book) wasAsked(sum multihash.Multihash) bool {
	_, asked := b.asked[maphash.Bytes(b.seed, sum)]
	return asked
}

// collect takes one asker's answer. The caller owns the bytes.
func (b *book) collect(id cid.Cid) (data []byte, answered bool) {
	r := b.requests[string(id.Hash())]
	if r == nil || !r.answered {
		return nil, false
	}
	if r.askers--; r.askers > 0 {
		return slices.Clone(r.data), true
	}
	delete(b.requests, string(id.Hash()))
	data, r.data = r.data, nil
	b.held -= len(data)
	return data, true
}

func sumsOf(data []byte, kinds []hashKind) (sums []multihash.Multihash, _ error) {
	for _, kind := range kinds {
		sum, err := multihash.Sum(data, kind.code, kind.length)
		if err != nil {
			return nil, err
		}
		sums = append(sums, sum)
	}
	return sums, nil
}
