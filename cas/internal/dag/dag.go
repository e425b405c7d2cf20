// Package dag finds the links in blocks of any codec that Surety keeps.
//
// It builds no document, so a hostile block costs no more memory than its links.
// Every node must find the same links, so what it accepts must not change.
package dag

import (
	"fmt"
	"slices"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/internal/fault"
)

const (
	// MaxCIDLength admits an identity hash of 128 bytes, the most that Kubo makes.
	MaxCIDLength = 140
	// maxNesting bounds the maps and lists around a value, as go-ipld-prime does.
	maxNesting = 1024

	plainCBOR = 0x51
	plainJSON = 0x0200
)

var errNesting = fmt.Errorf("its values are nested deeper than the limit of %d", maxNesting)

// Links returns a block's links, in order. Errors are fault.Invalid.
func Links(id cid.Cid, block []byte) (links []cid.Cid, _ error) {
	err := scan(id, block, func(_ []string, link cid.Cid) { links = append(links, link) })
	return links, err
}

// Follow returns the link that the start of path leads to within a block, and
// how many parts of path that takes. It returns cid.Undef if there is none.
func Follow(id cid.Cid, block []byte, path []string) (found cid.Cid, parts int, _ error) {
	err := scan(id, block, func(at []string, link cid.Cid) {
		if !found.Defined() && len(at) <= len(path) && slices.Equal(at, path[:len(at)]) {
			found, parts = link, len(at)
		}
	})
	return found, parts, err
}

// scanner passes on each link of a block, with the keys and indexes that lead to it.
type scanner struct {
	path  []string
	found func(path []string, link cid.Cid)
}

func scan(id cid.Cid, block []byte, found func(path []string, link cid.Cid)) (err error) {
	s := &scanner{found: found}
	var codec string
	switch id.Type() {
	case cid.Raw, plainCBOR, plainJSON:
	case cid.DagProtobuf:
		codec, err = "dag-pb", s.protobuf(block)
	case cid.DagCBOR:
		codec, err = "DAG-CBOR", s.cbor(block)
	case cid.DagJSON:
		codec, err = "DAG-JSON", s.json(block)
	default:
		return fault.Invalid.Errorf("block %s has the codec %#x, whose links cannot be followed: put its CAR file as an ordinary file", id, id.Type())
	}
	if err != nil {
		return fault.Invalid.Errorf("block %s is not valid %s: %w", id, codec, err)
	}
	return nil
}

func (s *scanner) link(id cid.Cid) error {
	if id.ByteLen() > MaxCIDLength {
		return fmt.Errorf("a link's CID is over the limit of %d bytes", MaxCIDLength)
	}
	s.found(s.path, id)
	return nil
}

// under runs scan on the value at key.
func (s *scanner) under(key string, scan func() error) error {
	if len(s.path) == maxNesting {
		return errNesting
	}
	s.path = append(s.path, key)
	err := scan()
	s.path = s.path[:len(s.path)-1]
	return err
}

func (s *scanner) protobuf(block []byte) error {
	node, err := merkledag.DecodeProtobuf(block)
	if err != nil {
		return err
	}
	for _, l := range node.Links() {
		if err := s.under(l.Name, func() error { return s.link(l.Cid) }); err != nil {
			return err
		}
	}
	return nil
}
