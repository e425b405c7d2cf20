package cas

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"os"

	"github.com/ipfs/go-cid"
	"github.com/ipld/go-car/v2"
	"github.com/ipld/go-car/v2/index"
	"github.com/ipld/go-car/v2/storage"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/internal/fault"
)

// CARVersion is 1, or 2 for a CAR file with an index.
type CARVersion int

// Validate refuses any other version, with fault.Invalid.
func (v CARVersion) Validate() error {
	if v != 1 && v != 2 {
		return fault.Invalid.Errorf("a CAR file's version is 1 or 2, not %d", v)
	}
	return nil
}

// WriteCAR writes the DAG under p as a CAR file: each block once and checked,
// parents first, without those that their CID contains. The bytes depend on
// the DAG alone. Version 2 reads it twice, since its size comes first.
func (s *Store) WriteCAR(ctx context.Context, p Place, version CARVersion, w io.Writer) error {
	if err := version.Validate(); err != nil {
		return err
	}
	if p.Page {
		return fault.Invalid.Errorf("a page is a range of the file %s, and has no DAG of its own: name the file", p.CID)
	}
	r, err := s.Reader(p.Root.CID, AnyChannel)
	if err != nil {
		return err
	}
	defer r.Close()
	out := bufio.NewWriterSize(w, 64<<10)
	if version == 1 {
		_, err = writeCARv1(ctx, r, p.CID, out, func(index.Record) {})
	} else {
		err = writeCARv2(ctx, r, p.CID, out)
	}
	if err != nil {
		return err
	}
	return out.Flush()
}

// ExportCAR is Export for the file that WriteCAR makes.
func (s *Store) ExportCAR(ctx context.Context, p Place, version CARVersion, dest string, o ExportOptions) error {
	u := &unpacker{meter: &meter{report: o.Progress, total: -1}}
	return s.export(u, dest, false, o, func(path string) error {
		f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
		if err != nil {
			return cannotMake(path, err)
		}
		return errors.Join(s.WriteCAR(ctx, p, version, io.MultiWriter(&disk.Writer{File: f}, u.meter)), f.Close())
	})
}

// writeCARv1 returns the file's size, and tells placed where each block begins.
func writeCARv1(ctx context.Context, r *Reader, root cid.Cid, w io.Writer, placed func(index.Record)) (uint64, error) {
	out := &offsetWriter{w: w}
	// This writes the header. Its Put would keep an index in memory.
	if _, err := storage.NewWritable(out, []cid.Cid{root}, car.WriteAsCarV1(true)); err != nil {
		return 0, err
	}
	err := walkBlocks(ctx, r.Block, root, func(b Block) error {
		if _, inline := Inline(b.id); inline {
			return nil
		}
		placed(index.Record{Cid: b.id, Offset: out.offset})
		head := binary.AppendUvarint(nil, uint64(b.id.ByteLen()+len(b.data)))
		if _, err := out.Write(append(head, b.id.KeyString()...)); err != nil {
			return err
		}
		_, err := out.Write(b.data)
		return err
	})
	return out.offset, err
}

func writeCARv2(ctx context.Context, r *Reader, root cid.Cid, w io.Writer) error {
	var records []index.Record
	size, err := writeCARv1(ctx, r, root, io.Discard, func(at index.Record) { records = append(records, at) })
	if err != nil {
		return err
	}
	sorted := index.NewMultihashSorted()
	if err := sorted.Load(records); err != nil {
		return err
	}
	if _, err := w.Write(car.Pragma); err != nil {
		return err
	}
	if _, err := car.NewHeader(size).WriteTo(w); err != nil {
		return err
	}
	if _, err := writeCARv1(ctx, r, root, w, func(index.Record) {}); err != nil {
		return err
	}
	_, err = index.WriteTo(sorted, w)
	return err
}

type offsetWriter struct {
	w      io.Writer
	offset uint64
}

func (o *offsetWriter) Write(p []byte) (int, error) {
	n, err := o.w.Write(p)
	o.offset += uint64(n)
	return n, err
}
