package cas

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/ipld/go-car/v2"

	"github.com/surety-store/surety/cas/internal/dag"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// maxCARHeader has room for some 25,000 roots.
	maxCARHeader = 1 << 20
	// rootsShown is how many of a CAR file's roots an error lists.
	rootsShown = 8

	howToGetAWholeCAR = "copy or export the file again"
)

// ErrIncomplete is in the chain of an error for a CAR file that more bytes could make whole.
var ErrIncomplete = errors.New("the CAR file is incomplete")

// incomplete adds ErrIncomplete to an error, and keeps its words and kind.
type incomplete struct{ error }

func (e incomplete) Unwrap() []error { return []error{e.error, ErrIncomplete} }

// carFile is a Source of the blocks in a CAR file. It trusts no index in the file.
type carFile struct {
	file   io.ReaderAt
	root   cid.Cid
	listed []cid.Cid              // the roots in its header
	blocks map[shortID]carSection // by multihash, which is how writers leave out repeats
	// broken is why the file could not be read to its end, if no block can be named for it.
	broken error
}

type carSection struct{ offset, size int64 }

func hashKey(id cid.Cid) shortID {
	sum := sha256.Sum256(id.Hash())
	return shortID(sum[:])
}

// carStream counts the bytes taken of a CAR file, and tells a failure to read
// it from a flaw in it.
type carStream struct {
	source  io.Reader
	offset  int64
	ended   bool
	failure error
}

func (s *carStream) Read(p []byte) (int, error) {
	n, err := s.source.Read(p)
	s.ended = err != nil
	if s.offset += int64(n); err != nil && err != io.EOF { // only the bare value is a clean end
		s.failure = err
	}
	return n, err
}

// scanCAR reads r to its end, checks every block and notes where it lies in file.
func scanCAR(ctx context.Context, r io.Reader, file io.ReaderAt, root cid.Cid) (*carFile, error) {
	c, stream := &carFile{file: file, root: root, blocks: map[shortID]carSection{}}, &carStream{source: bufio.NewReaderSize(r, 64<<10)}
	err := c.scan(ctx, stream)
	return c, cmp.Or(stream.failure, err)
}

func (c *carFile) scan(ctx context.Context, stream *carStream) error {
	sections, err := car.NewBlockReader(stream, car.MaxAllowedHeaderSize(maxCARHeader), car.ZeroLengthSectionAsEOF(true))
	if err != nil {
		err = fault.Invalid.Errorf("this is not a CAR file of version 1 or 2, or its header is cut short (%.200q)\nto store it as an ordinary file, leave out --car", err.Error())
		if stream.ended {
			return incomplete{err}
		}
		return err
	}
	c.listed = sections.Roots
	if err := c.chooseRoot(sections.Roots); err != nil {
		return err
	}
	for c.broken == nil {
		start := stream.offset
		id, data, size, err := sections.NextReader()
		if err == io.EOF && (stream.offset == start || c.zeroAt(start)) { //nolint:errorlint // wrapped, it is a CID cut short
			break
		} else if err != nil {
			c.broken = fmt.Errorf("the CAR file is cut short or damaged at byte %d", start)
		} else if err := cmp.Or(ctx.Err(), c.add(id, carSection{stream.offset, int64(size)}, data)); err != nil {
			return err
		}
	}
	if _, err := io.Copy(io.Discard, stream); err != nil {
		return err
	}
	if end := c.declaredEnd(); c.broken == nil && uint64(stream.offset) < end {
		c.broken = fmt.Errorf("the CAR file is cut short, at byte %d of at least %d", stream.offset, end)
	}
	return nil
}

// hasOtherDAG reports whether the file lacks c's root, and has the whole DAG under the one root of its header.
func (c *carFile) hasOtherDAG(ctx context.Context) bool {
	_, hasRoot := c.blocks[hashKey(c.root)]
	if hasRoot || len(c.listed) != 1 {
		return false
	}
	other := *c
	other.root = c.listed[0]
	_, err := other.survey(ctx)
	return err == nil
}

// zeroAt reports whether padding begins at offset, as it does in Filecoin's files.
func (c *carFile) zeroAt(offset int64) bool {
	var b [1]byte
	_, err := c.file.ReadAt(b[:], offset)
	return err == nil && b[0] == 0
}

// declaredEnd returns where the blocks of a file of version 2 end, and otherwise 0.
func (c *carFile) declaredEnd() uint64 {
	start := make([]byte, car.PragmaSize+car.HeaderSize)
	_, err := c.file.ReadAt(start, 0)
	rest, isV2 := bytes.CutPrefix(start, car.Pragma)
	if err != nil || !isV2 {
		return 0
	}
	var header car.Header
	_, _ = header.ReadFrom(bytes.NewReader(rest)) // it has been read once
	return header.DataOffset + header.DataSize
}

func (c *carFile) chooseRoot(listed []cid.Cid) error {
	switch {
	case c.root.Defined():
	case len(listed) == 0 || !listed[0].Defined():
		return fault.Invalid.Errorf("the CAR file names no root\ngive the CID of the DAG to store with --root")
	case slices.ContainsFunc(listed, func(id cid.Cid) bool { return id != listed[0] }):
		return fault.Invalid.Errorf("the CAR file has %d roots, among them %.2000s\nput each with --root CID",
			len(listed), fmt.Sprint(listed[:min(len(listed), rootsShown)]))
	default:
		c.root = listed[0]
	}
	if c.root.ByteLen() > dag.MaxCIDLength {
		return fault.Invalid.Errorf("the root's CID is over the limit of %d bytes", dag.MaxCIDLength)
	}
	return nil
}

// add checks a block. One that cannot be checked is refused only if the DAG has it.
func (c *carFile) add(id cid.Cid, at carSection, r io.Reader) (err error) {
	if at.size > MaxBlockSize {
		_, err = io.CopyN(io.Discard, r, at.size)
	} else {
		data := Buffer(int(at.size))
		defer recycle(data)
		if _, err = io.ReadFull(r, data); err == nil {
			_, err = Verify(id, data)
		}
	}
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return incomplete{fault.Corrupt.Errorf("the CAR file is cut short in block %.300s\n%s", id, howToGetAWholeCAR)}
	case errors.Is(err, fault.Corrupt):
		return fault.Corrupt.Errorf("block %.300s, at byte %d of the CAR file, does not match its hash\n%s", id, at.offset, howToGetAWholeCAR)
	case err != nil && !errors.Is(err, fault.Invalid):
		return err
	case len(c.blocks) == maxBlocks:
		return fault.Invalid.Errorf("the CAR file is over the limit of %d blocks", maxBlocks)
	}
	c.blocks[hashKey(id)] = at
	return nil
}

// survey sees that the file has the whole DAG, and reports whether that is a graph.
func (c *carFile) survey(ctx context.Context) (graph bool, _ error) {
	err := walk(ctx, c.root, func(w Want) ([]Want, error) {
		b, inline := Inline(w.CID)
		if !inline {
			at, err := c.find(w)
			if err != nil || w.CID.Type() == cid.Raw {
				return nil, err
			}
			if b.data, err = c.read(w.CID, at); err != nil {
				return nil, err
			}
			b.id = w.CID // the fetch checks it again
		}
		defer b.Release()
		s, err := b.shape()
		graph = graph || s.makesGraph(w.CID == c.root)
		return s.links, err
	})
	if err == nil && c.broken != nil {
		err = incomplete{fault.Corrupt.Errorf("%w, after the last block of %s\n%s", c.broken, c.root, howToGetAWholeCAR)}
	}
	return graph, err
}

func (c *carFile) find(w Want) (carSection, error) {
	at, ok := c.blocks[hashKey(w.CID)]
	switch {
	case ok && at.size > MaxBlockSize:
		return at, fault.Invalid.Errorf("block %s of %d bytes is over the limit of %d: add the content again in smaller blocks", w.CID, at.size, MaxBlockSize)
	case ok:
		return at, nil
	case c.broken != nil:
		return at, incomplete{fault.Corrupt.Errorf("%w, and lacks block %s\n%s", c.broken, w.CID, howToGetAWholeCAR)}
	case !w.Parent.Defined():
		return at, incomplete{fault.Corrupt.Errorf("the CAR file lacks its root, block %s\n%s", w.CID, howToGetAWholeCAR)}
	}
	return at, incomplete{fault.Corrupt.Errorf("the CAR file lacks block %s, to which %s links\n%s, with the whole DAG", w.CID, w.Parent, howToGetAWholeCAR)}
}

func (c *carFile) read(id cid.Cid, at carSection) ([]byte, error) {
	data := Buffer(int(at.size))
	if n, err := c.file.ReadAt(data, at.offset); n < len(data) {
		return nil, fmt.Errorf("cannot read block %s of the CAR file again: %w", id, cause(err))
	}
	return data, nil
}

// Ask reads the block before it returns.
func (c *carFile) Ask(w Want) <-chan Answer {
	var a Answer
	at, err := c.find(w)
	if a.Err = err; err == nil {
		a.Block.data, a.Err = c.read(w.CID, at)
	}
	if a.Err == nil {
		a.Block, a.Err = Verify(w.CID, a.Block.data)
	}
	answer := make(chan Answer, 1)
	answer <- a
	return answer
}
