package cas

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"iter"
	"os"
	"path"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

// A pack holds what a set has beside whole files: the bytes of its small files,
// and its table, which is a copy of its blocks' and items' records. A set with
// no small files and a short table has no pack, and its table is in its record.

const (
	packMagic = "surety pack 1\n"
	// footerSize is that of the table's offset, with which a pack ends.
	footerSize = 8
	// sheetSize is the bytes of rows at which a sheet ends.
	sheetSize = 32 << 10
	// maxSheetSize admits a row with the pages of a file of 16 TB.
	maxSheetSize = 32 << 20
)

func packName(set setID) string { return path.Join(packsDir, string(set)) }

// sheet is a part of a table. The first one of a pack or record has the root.
type sheet struct {
	Root *rootRecord `cbor:"1,keyasint,omitempty"`
	Rows []row       `cbor:"2,keyasint,omitempty"`
}

// row is the record of a block or of an item.
type row struct {
	_     struct{} `cbor:",toarray"`
	Item  bool
	CID   wireCID
	Value []byte
}

// encode frames a sheet by its length before it and its CRC32C after.
func (sh sheet) encode() []byte {
	body := codec.Encode(sh)
	frame := append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...)
	return binary.BigEndian.AppendUint32(frame, checksum(body))
}

// errTorn is a pack or record that does not have the bytes that were written.
var errTorn = errors.New("it is cut short or damaged")

// readSheets yields the sheets up to the end of r. Its own error is errTorn.
func readSheets(r io.Reader) iter.Seq2[sheet, error] {
	return func(yield func(sheet, error) bool) {
		for {
			var length [4]byte
			_, err := io.ReadFull(r, length[:])
			if atEnd(err) {
				return
			}
			var sh sheet
			if err == nil {
				sh, err = readSheet(r, binary.BigEndian.Uint32(length[:]))
			}
			if fault.Of(err) != fault.Unavailable && (errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)) {
				err = errTorn
			}
			if !yield(sh, err) || err != nil {
				return
			}
		}
	}
}

func readSheet(r io.Reader, size uint32) (sheet, error) {
	if size > maxSheetSize {
		return sheet{}, errTorn
	}
	frame := make([]byte, size+4)
	if _, err := io.ReadFull(r, frame); err != nil {
		return sheet{}, err
	}
	if checksum(frame[:size]) != binary.BigEndian.Uint32(frame[size:]) {
		return sheet{}, errTorn
	}
	sh, err := codec.Decode[sheet](frame[:size])
	if err != nil {
		return sheet{}, errTorn
	}
	return sh, nil
}

// sheetsOf yields the table of a set from the index, and at least one sheet.
func (s *Store) sheetsOf(set setID) iter.Seq2[sheet, error] {
	return func(yield func(sheet, error) bool) {
		var sh sheet
		size := 0
		for _, prefix := range []string{itemsOf(set), blocksOf(set)} {
			for pair, err := range s.db.Scan(prefix) {
				r := row{Item: prefix == itemsOf(set), Value: pair.Value}
				if err == nil {
					r.CID.Cid, err = cidOf(pair.Key)
				}
				if err != nil {
					yield(sheet{}, err)
					return
				}
				if size += len(pair.Key) + len(pair.Value); size > sheetSize && len(sh.Rows) > 0 {
					if !yield(sh, nil) {
						return
					}
					sh, size = sheet{}, len(pair.Key)+len(pair.Value)
				}
				sh.Rows = append(sh.Rows, r)
			}
		}
		yield(sh, nil)
	}
}

// readTable yields the table of a pack.
func readTable(pack blob) iter.Seq2[sheet, error] {
	var footer [footerSize]byte
	size, err := pack.Size()
	end := size - footerSize
	if err == nil && end > 0 {
		_, err = pack.ReadAt(footer[:], end)
	}
	start := int64(binary.BigEndian.Uint64(footer[:]))
	if err == nil && (start < int64(len(packMagic)) || start >= end) {
		err = errTorn
	}
	if err != nil {
		return func(yield func(sheet, error) bool) { yield(sheet{}, err) }
	}
	return readSheets(bufio.NewReaderSize(io.NewSectionReader(pack, start, end-start), int(min(end-start, MaxBlockSize))))
}

// packer appends to a pack under a temporary name. The file is made when it is first needed.
type packer struct {
	path    string
	written int64
	buffer  bytes.Buffer
}

func (p *packer) size() int64 { return p.written + int64(p.buffer.Len()) }

// add returns the offset at which data will lie.
func (p *packer) add(data []byte) int64 {
	if p.size() == 0 {
		p.buffer.WriteString(packMagic)
	}
	offset := p.size()
	p.buffer.Write(data)
	return offset
}

func (p *packer) flush() error {
	if p.buffer.Len() == 0 {
		return nil
	}
	f, err := os.OpenFile(p.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(p.buffer.Bytes(), p.written)
	if err = errors.Join(err, f.Close()); err == nil {
		p.written = p.size()
		p.buffer.Reset()
	}
	return err
}

// finishPack ends the pack with the table of the object r, if it needs a pack,
// and sets r.Pack. All of the draft has been flushed.
func (d *draft) finishPack(r *rootRecord) error {
	start := int64(-1)
	add := func(sh sheet) error {
		if start < 0 {
			start, sh.Root = d.pack.add(nil), r
		}
		frame := sh.encode()
		if err := d.room.spend(int64(len(frame))); err != nil {
			return err
		}
		if d.pack.add(frame); d.pack.buffer.Len() < batchSize {
			return nil
		}
		return d.pack.flush()
	}
	var last *sheet
	for sh, err := range d.s.sheetsOf(d.set) {
		if err == nil && last != nil {
			err = add(*last)
		}
		if err != nil {
			return err
		}
		last = &sh
	}
	if d.pack.size() == 0 {
		return nil
	}
	if err := add(*last); err != nil {
		return err
	}
	d.pack.add(binary.BigEndian.AppendUint64(nil, uint64(start)))
	r.Pack = d.pack.size()
	return d.pack.flush()
}
