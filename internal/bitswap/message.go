// Package bitswap speaks IPFS's block exchange, version 1.2.0: a Server that
// answers wants, and a Client that takes blocks from one peer. Neither decides
// who may have a block or give one.
package bitswap

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/network"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/surety-store/surety/cas"
)

// Protocol is the libp2p protocol. Each side sends on streams that it opens.
const Protocol = "/ipfs/bitswap/1.2.0"

// maxCID is the longest CID that is read, in bytes.
const maxCID = 168

// The fields of the protocol's protobuf messages.
const (
	messageWantlist, messageBlock, messagePresence = 1, 3, 4

	wantlistEntry = 1

	entryCID, entryPriority, entryCancel, entryOnlyHave, entrySendDontHave = 1, 2, 3, 4, 5

	blockPrefix, blockData = 1, 2

	presenceCID, presenceLacks = 1, 2
)

var (
	errMalformed = errors.New("it sent a malformed message")
	errTooLarge  = errors.New("it sent a block of over 2 MiB, which is the limit")
)

// entry is a change to a peer's list of wants.
type entry struct {
	id           cid.Cid
	cancel       bool
	onlyHave     bool // the question is whether the block is here
	sendDontHave bool
}

// listener hears the parts of messages as they arrive, so that no message is
// ever held whole. What it has no function for is passed over.
type listener struct {
	want  func(entry) error
	lacks func(cid.Cid)
	block func(data io.Reader, size int) error
}

// listen reads messages until r ends, which is no error between two of them.
func (l listener) listen(r io.Reader) error {
	in := bufio.NewReader(r)
	for {
		size, err := binary.ReadUvarint(in)
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case size > network.MessageSizeMax:
			return errTooLarge
		}
		if err := (&span{in, int(size)}).fields(l.message); err != nil {
			return err
		}
	}
}

func (l listener) message(f field) error {
	switch {
	case f.number == messageWantlist && l.want != nil:
		return f.fields(func(f field) error {
			if f.number != wantlistEntry {
				return nil
			}
			return l.entry(f)
		})
	case f.number == messagePresence && l.lacks != nil:
		return l.presence(f)
	case f.number == messageBlock && l.block != nil:
		// The prefix is of no use: it is the sender's word, and names no block.
		return f.fields(func(f field) error {
			if f.number != blockData || f.left == 0 {
				return nil
			} else if f.left > cas.MaxBlockSize {
				return errTooLarge
			}
			return l.block(f, f.left)
		})
	}
	return nil
}

func (l listener) entry(f field) error {
	var e entry
	err := f.fields(func(f field) (err error) {
		switch f.number {
		case entryCID:
			e.id, err = f.cid()
		case entryCancel:
			e.cancel = f.value != 0
		case entryOnlyHave:
			e.onlyHave = f.value != 0
		case entrySendDontHave:
			e.sendDontHave = f.value != 0
		}
		return err
	})
	if err != nil || !e.id.Defined() {
		return err
	}
	return l.want(e)
}

func (l listener) presence(f field) error {
	var id cid.Cid
	var lacks bool
	err := f.fields(func(f field) (err error) {
		switch f.number {
		case presenceCID:
			id, err = f.cid()
		case presenceLacks:
			lacks = f.value != 0
		}
		return err
	})
	if err == nil && lacks && id.Defined() {
		l.lacks(id)
	}
	return err
}

// span is the unread bytes of a message, or of one of its fields.
type span struct {
	in   *bufio.Reader
	left int
}

// field is a number, in value, or else the bytes of its span.
type field struct {
	*span
	number protowire.Number
	value  uint64
}

func (s *span) Read(p []byte) (int, error) {
	if s.left == 0 {
		return 0, errMalformed
	}
	n, err := s.in.Read(p[:min(len(p), s.left)])
	s.left -= n
	return n, err
}

func (s *span) ReadByte() (byte, error) {
	if s.left == 0 {
		return 0, errMalformed
	}
	s.left--
	return s.in.ReadByte()
}

// fields calls each for every field, and skips what it leaves unread.
func (s *span) fields(each func(field) error) error {
	for s.left > 0 {
		f, err := s.next()
		if err == nil {
			err = each(f)
		}
		if err == nil {
			_, err = s.in.Discard(f.left)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *span) next() (field, error) {
	tag, err := binary.ReadUvarint(s)
	if err != nil {
		return field{}, err
	}
	n, err := binary.ReadUvarint(s)
	switch number, kind := protowire.DecodeTag(tag); {
	case err != nil:
		return field{}, err
	case kind == protowire.VarintType:
		return field{&span{s.in, 0}, number, n}, nil
	case kind == protowire.BytesType && n <= uint64(s.left):
		s.left -= int(n)
		return field{&span{s.in, int(n)}, number, 0}, nil
	}
	return field{}, errMalformed
}

// cid returns cid.Undef for one that no stored block can have.
func (s *span) cid() (cid.Cid, error) {
	if s.left > maxCID {
		return cid.Undef, nil
	}
	raw := make([]byte, s.left)
	if _, err := io.ReadFull(s, raw); err != nil {
		return cid.Undef, err
	}
	id, _ := cid.Cast(raw)
	return id, nil
}

func appendBytes(b []byte, number protowire.Number, value []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(b, number, protowire.BytesType), value)
}

func appendNumber(b []byte, number protowire.Number, value uint64) []byte {
	return protowire.AppendVarint(protowire.AppendTag(b, number, protowire.VarintType), value)
}

// messageOf returns a message of one field, with its length.
func messageOf(number protowire.Number, value []byte) []byte {
	return protowire.AppendBytes(nil, appendBytes(nil, number, value))
}

// appendWant adds to a wantlist a request for a block, or else word that it is lacking.
func appendWant(list []byte, id cid.Cid, priority uint64) []byte {
	e := appendBytes(nil, entryCID, id.Bytes())
	return appendBytes(list, wantlistEntry, appendNumber(appendNumber(e, entryPriority, priority), entrySendDontHave, 1))
}

func presenceMessage(id cid.Cid, here bool) []byte {
	return messageOf(messagePresence, appendNumber(appendBytes(nil, presenceCID, id.Bytes()), presenceLacks, protowire.EncodeBool(!here)))
}

// blockHeader returns what makes a message of the size bytes that follow it.
func blockHeader(id cid.Cid, size int) []byte {
	open := func(b []byte, number protowire.Number, length int) []byte {
		return protowire.AppendVarint(protowire.AppendTag(b, number, protowire.BytesType), uint64(length))
	}
	block := open(appendBytes(nil, blockPrefix, id.Prefix().Bytes()), blockData, size)
	message := append(open(nil, messageBlock, len(block)+size), block...)
	return append(protowire.AppendVarint(nil, uint64(len(message)+size)), message...)
}
