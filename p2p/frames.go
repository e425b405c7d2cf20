package p2p

import (
	"encoding/binary"
	"errors"

	"github.com/libp2p/go-libp2p/core/network"
)

var errLongFrame = errors.New("a message is over its limit")

// shortFrames is a stream of messages after varint lengths, whose reads fail at a
// length over limit. It is for readers that would allocate more.
type shortFrames struct {
	network.Stream
	limit uint64

	length []byte // as much of one as has come
	left   uint64 // of the message being read
}

func (s *shortFrames) Read(p []byte) (int, error) {
	n, err := s.Stream.Read(p)
	for rest := p[:n]; len(rest) > 0; {
		if s.left > 0 {
			skip := min(s.left, uint64(len(rest)))
			s.left, rest = s.left-skip, rest[skip:]
			continue
		}
		s.length, rest = append(s.length, rest[0]), rest[1:]
		switch size, used := binary.Uvarint(s.length); {
		case used < 0 || size > s.limit:
			_ = s.Reset()
			return 0, errLongFrame
		case used > 0:
			s.left, s.length = size, s.length[:0]
		}
	}
	return n, err
}
