package unixfs

import (
	"errors"
	"fmt"
	"math/bits"
	"strconv"

	"github.com/ipfs/boxo/ipld/unixfs/hamt"
	pb "github.com/ipfs/boxo/ipld/unixfs/pb"
	"github.com/spaolacci/murmur3"
)

// maxFanout is the widest shard that the UnixFS specification allows.
const maxFanout = 1024

// asShard checks the links against the bit field and moves the prefix of each
// name into its Slot.
func (n *Node) asShard(inner *pb.Data) error {
	fanout, field := inner.GetFanout(), inner.GetData()
	if inner.GetHashType() != hamt.HashMurmur3 {
		return fmt.Errorf("a shard uses the unknown hash %#x", inner.GetHashType())
	}
	if fanout < 8 || fanout > maxFanout || bits.OnesCount64(fanout) != 1 {
		return fmt.Errorf("a shard's fan-out of %d is not a power of two from 8 to %d", fanout, maxFanout)
	}
	n.Kind, n.bits = Shard, bits.TrailingZeros64(fanout)
	used := 0
	for _, b := range field {
		used += bits.OnesCount8(b)
	}
	if used != len(n.Links) {
		return fmt.Errorf("a shard has %d links for %d slots", len(n.Links), used)
	}
	digits := (n.bits + 3) / 4
	for i := range n.Links {
		l := &n.Links[i]
		slot, err := strconv.ParseUint(l.Name[:min(digits, len(l.Name))], 16, n.bits)
		if err != nil || len(l.Name) < digits {
			return fmt.Errorf("a shard's link %.100q names no slot", l.Name)
		}
		l.Slot, l.Name = int(slot), l.Name[digits:]
		at := len(field) - 1 - l.Slot/8
		if at < 0 || field[at]>>(l.Slot%8)&1 == 0 || i > 0 && l.Slot <= n.Links[i-1].Slot {
			return errors.New("a shard's links do not match its slots")
		}
		if l.Name != "" {
			if err := checkName(l.Name); err != nil {
				return err
			}
		}
	}
	return nil
}

// Position is a place in a sharded folder: the leading bits of the hashes of
// the names that belong there. The zero value is the top.
type Position struct {
	prefix uint64
	bits   int
}

// Follow returns the position of the link l of the shard n, which is at p. It
// reports false if that is deeper than a hash is long.
func (p Position) Follow(n *Node, l Link) (Position, bool) {
	next := Position{p.prefix<<n.bits | uint64(l.Slot), p.bits + n.bits}
	return next, next.bits <= 64
}

// Holds reports whether name belongs at or under p.
func (p Position) Holds(name string) bool {
	h := murmur3.New64()
	_, _ = h.Write([]byte(name))
	return h.Sum64()>>(64-p.bits) == p.prefix
}
