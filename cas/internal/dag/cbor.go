package dag

import (
	"errors"
	"io"
	"strconv"

	"github.com/ipfs/go-cid"
)

// CBOR's major types, from the first that is more than its head.
const (
	majorBytes = iota + 2
	majorText
	majorList
	majorMap
	majorTag
)

const linkTag = 42

// cborScanner takes any CBOR of definite lengths whose keys are text, canonical
// or not, since old encoders have written such blocks.
type cborScanner struct {
	*scanner
	rest []byte
}

func (s *scanner) cbor(block []byte) error {
	c := &cborScanner{s, block}
	if err := c.value(); err != nil || len(c.rest) == 0 {
		return err
	}
	return errors.New("bytes follow its value")
}

func (c *cborScanner) value() error {
	major, n, err := c.head()
	if err != nil {
		return err
	}
	switch major {
	case majorBytes, majorText:
		_, err = c.take(n)
	case majorList:
		for i := uint64(0); i < n && err == nil; i++ {
			err = c.under(strconv.FormatUint(i, 10), c.value)
		}
	case majorMap:
		for ; n > 0 && err == nil; n-- {
			var key []byte
			if key, err = c.content(majorText, "a map's key is not text"); err == nil {
				err = c.under(string(key), c.value)
			}
		}
	case majorTag:
		err = c.tagged(n)
	}
	return err
}

func (c *cborScanner) tagged(tag uint64) error {
	if tag != linkTag {
		return c.under("", c.value) // no path leads there
	}
	data, err := c.content(majorBytes, "a link is not bytes")
	if err != nil {
		return err
	}
	if len(data) == 0 || data[0] != 0 {
		return errors.New("a link does not begin with a zero byte")
	}
	id, err := cid.Cast(data[1:])
	if err != nil {
		return err
	}
	return c.link(id)
}

// content reads a string of the given major type.
func (c *cborScanner) content(want byte, otherwise string) ([]byte, error) {
	major, n, err := c.head()
	if err != nil {
		return nil, err
	}
	if major != want {
		return nil, errors.New(otherwise)
	}
	return c.take(n)
}

func (c *cborScanner) head() (major byte, argument uint64, _ error) {
	first, err := c.take(1)
	if err != nil {
		return 0, 0, err
	}
	major, short := first[0]>>5, first[0]&31
	switch {
	case short < 24:
		return major, uint64(short), nil
	case short > 27:
		return 0, 0, errors.New("a value has no definite length")
	}
	long, err := c.take(1 << (short - 24))
	for _, b := range long {
		argument = argument<<8 | uint64(b)
	}
	return major, argument, err
}

func (c *cborScanner) take(n uint64) (taken []byte, _ error) {
	if n > uint64(len(c.rest)) {
		return nil, io.ErrUnexpectedEOF
	}
	taken, c.rest = c.rest[:n], c.rest[n:]
	return taken, nil
}
