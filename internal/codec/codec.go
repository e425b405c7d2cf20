// Package codec is the one encoding of records and messages: deterministic
// CBOR, framed on streams by a varint length.
package codec

import (
	"encoding/binary"
	"fmt"
	"io"

	"github.com/fxamacker/cbor/v2"

	"github.com/surety-store/surety/internal/fault"
)

var (
	encoder = must(cbor.CoreDetEncOptions().EncMode())
	decoder = must(cbor.DecOptions{
		DupMapKey:        cbor.DupMapKeyEnforcedAPF,
		IndefLength:      cbor.IndefLengthForbidden,
		TagsMd:           cbor.TagsForbidden,
		UTF8:             cbor.UTF8DecodeInvalid, // file names are bytes
		MaxNestedLevels:  16,
		MaxArrayElements: 1 << 20,
	}.DecMode())
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Encode returns the encoding of v. It panics for a type that has none.
func Encode[T any](v T) []byte {
	return must(encoder.Marshal(v))
}

// Decode parses data as a T. Fields that T lacks are ignored.
func Decode[T any](data []byte) (T, error) {
	var v T
	if err := decoder.Unmarshal(data, &v); err != nil {
		return v, fault.Invalid.Errorf("malformed %T: %w", v, err)
	}
	return v, nil
}

// Write sends v as one frame.
func Write[T any](w io.Writer, v T) error {
	body := Encode(v)
	_, err := w.Write(append(binary.AppendUvarint(nil, uint64(len(body))), body...))
	return err
}

// Read receives one frame of at most limit bytes, and reads nothing beyond it.
// It returns io.EOF if the stream ends between frames.
func Read[T any](r io.Reader, limit int) (T, error) {
	var zero T
	br, ok := r.(io.ByteReader)
	if !ok {
		br = byteReader{r}
	}
	size, err := binary.ReadUvarint(br)
	if err != nil {
		return zero, err
	}
	if size > uint64(limit) {
		return zero, fault.Invalid.Errorf("message of %d bytes is over the limit of %d", size, limit)
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(r, body); err != nil {
		if err == io.EOF {
			err = io.ErrUnexpectedEOF
		}
		return zero, fmt.Errorf("read message: %w", err)
	}
	return Decode[T](body)
}

type byteReader struct{ io.Reader }

func (r byteReader) ReadByte() (byte, error) {
	var b [1]byte
	_, err := io.ReadFull(r.Reader, b[:])
	return b[0], err
}
