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

// The limits on the elements of one array.
const (
	mostElements = 1 << 20
	// DecodeDense takes fewElements, or one for each denseBytes of the message.
	fewElements = 4096
	denseBytes  = 32
)

var (
	encoder      = must(cbor.CoreDetEncOptions().EncMode())
	decoder      = decoderFor(mostElements)
	shortDecoder = decoderFor(fewElements)
)

func decoderFor(elements int) cbor.DecMode {
	return must(cbor.DecOptions{
		DupMapKey:        cbor.DupMapKeyEnforcedAPF,
		IndefLength:      cbor.IndefLengthForbidden,
		TagsMd:           cbor.TagsForbidden,
		UTF8:             cbor.UTF8DecodeInvalid, // file names are bytes
		MaxNestedLevels:  16,
		MaxArrayElements: elements,
	}.DecMode())
}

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
func Decode[T any](data []byte) (T, error) { return decode[T](decoder, data) }

// DecodeDense is Decode for a peer's message whose long arrays are of large
// elements. Otherwise each byte of it could become a whole structure.
func DecodeDense[T any](data []byte) (T, error) {
	if elements := len(data) / denseBytes; elements > fewElements {
		return decode[T](decoderFor(elements), data)
	}
	return decode[T](shortDecoder, data)
}

func decode[T any](decoder cbor.DecMode, data []byte) (T, error) {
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
func Read[T any](r io.Reader, limit int) (v T, _ error) {
	body, err := ReadFrame(r, limit, func(int) error { return nil })
	if err != nil {
		return v, err
	}
	return Decode[T](body)
}

// ReadFrame is Read without the decoding. It calls reserve before it allocates.
func ReadFrame(r io.Reader, limit int, reserve func(size int) error) ([]byte, error) {
	br, ok := r.(io.ByteReader)
	if !ok {
		br = byteReader{r}
	}
	size, err := binary.ReadUvarint(br)
	if err != nil {
		return nil, err
	}
	if size > uint64(limit) {
		return nil, fault.Invalid.Errorf("message of %d bytes is over the limit of %d", size, limit)
	}
	if err := reserve(int(size)); err != nil {
		return nil, err
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(r, body); err != nil {
		if err == io.EOF {
			err = io.ErrUnexpectedEOF
		}
		return nil, fmt.Errorf("read message: %w", err)
	}
	return body, nil
}

type byteReader struct{ io.Reader }

func (r byteReader) ReadByte() (byte, error) {
	var b [1]byte
	_, err := io.ReadFull(r.Reader, b[:])
	return b[0], err
}
