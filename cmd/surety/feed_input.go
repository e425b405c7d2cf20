package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/text/transform"

	"github.com/surety-store/surety/feeds"
)

// An append takes at most this much of the input. More would be no faster, and
// would keep other appenders waiting.
const (
	batchBytes    = 1 << 20
	batchMessages = 8192
)

// messageInput reads JSON values ahead of their use, up to one batch.
type messageInput struct {
	mu       sync.Mutex
	changed  *sync.Cond
	messages []json.RawMessage
	size     int
	ended    bool
	err      error
}

// readMessages starts to read r. Nothing can interrupt a read of stdin, so if
// the caller leaves early, the reading ends with the process.
func readMessages(r io.Reader) *messageInput {
	in := &messageInput{}
	in.changed = sync.NewCond(&in.mu)
	go func() {
		err := scanMessages(r, in.add)
		in.mu.Lock()
		defer in.mu.Unlock()
		in.ended, in.err = true, err
		in.changed.Broadcast()
	}()
	return in
}

func (in *messageInput) add(message json.RawMessage) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for in.size >= batchBytes || len(in.messages) >= batchMessages {
		in.changed.Wait()
	}
	in.messages, in.size = append(in.messages, message), in.size+len(message)
	in.changed.Broadcast()
}

// take waits for at least one message or the end, and returns all that have
// arrived. An error lies after them, and ends the input.
func (in *messageInput) take(ctx context.Context) (messages []json.RawMessage, ended bool, err error) {
	defer context.AfterFunc(ctx, func() {
		in.mu.Lock()
		defer in.mu.Unlock()
		in.changed.Broadcast()
	})()
	in.mu.Lock()
	defer in.mu.Unlock()
	for len(in.messages) == 0 && !in.ended && ctx.Err() == nil {
		in.changed.Wait()
	}
	if ctx.Err() != nil {
		return nil, true, ctx.Err()
	}
	messages, in.messages, in.size = in.messages, nil, 0
	in.changed.Broadcast()
	return messages, in.ended, in.err
}

// scanMessages passes on each line that is not blank, until one is not JSON.
func scanMessages(r io.Reader, add func(json.RawMessage)) error {
	const padding = 1 << 10 // around a message of the largest size
	decoded, wide := asUTF8(r)
	lines := bufio.NewScanner(decoded)
	lines.Buffer(make([]byte, 64<<10), feeds.MaxMessage+padding)
	lines.Split(splitLines())
	number := 1
	// After a failed read the scanner still gives the start of a line, and 12 of 123 is JSON too.
	for ; lines.Scan() && lines.Err() == nil; number++ {
		// Files that were joined have a byte-order mark at the start of each.
		line := bytes.Trim(bytes.TrimPrefix(lines.Bytes(), []byte("\ufeff")), " \t")
		if len(bytes.TrimSpace(line)) == 0 {
			continue
		}
		if wide && !utf8.Valid(line) {
			return usagef("line %d: it is not JSON: its UTF-16 has half of a character", number)
		} else if err := feeds.CheckMessage(line); err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
		add(bytes.Clone(line))
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return usagef("line %d: it is over the limit of %d MiB for an entry", number, feeds.MaxMessage>>20)
	} else if lines.Err() != nil {
		return fmt.Errorf("read stdin: %w", lines.Err())
	}
	return nil
}

// splitLines ends a line at LF, CRLF or CR, without waiting for what follows a CR.
func splitLines() bufio.SplitFunc {
	afterCR := false
	return func(data []byte, atEOF bool) (int, []byte, error) {
		start := 0
		if afterCR && len(data) > 0 && data[0] == '\n' {
			start = 1
		}
		line := data[start:]
		for _, end := range []byte{'\n', '\r'} {
			if i := bytes.IndexByte(line, end); i >= 0 {
				line = line[:i]
			}
		}
		switch end := start + len(line); {
		case end < len(data):
			afterCR = data[end] == '\r'
			return end + 1, line, nil
		case atEOF && len(line) > 0:
			return end, line, nil
		default:
			return 0, nil, nil
		}
	}
}

// asUTF8 decodes UTF-16, which it knows by its mark or by the zero byte of an
// ASCII character. It looks at two bytes, which even the shortest line has.
func asUTF8(r io.Reader) (_ io.Reader, wide bool) {
	buffered := bufio.NewReaderSize(r, 64<<10)
	start, err := buffered.Peek(2)
	var order binary.ByteOrder
	switch {
	case err != nil:
		return io.MultiReader(bytes.NewReader(start), failing{err}), false
	case string(start) == "\xff\xfe", start[0] != 0 && start[1] == 0:
		order = binary.LittleEndian
	case string(start) == "\xfe\xff", start[0] == 0 && start[1] != 0:
		order = binary.BigEndian
	default:
		return buffered, false
	}
	return transform.NewReader(buffered, fromUTF16{order: order}), true
}

// fromUTF16 turns half of a character into a byte that is not UTF-8. The usual
// decoders give U+FFFD, which could not be told from the user's own.
type fromUTF16 struct {
	transform.NopResetter
	order binary.ByteOrder
}

func (d fromUTF16) Transform(dst, src []byte, atEOF bool) (written, read int, _ error) {
	for read < len(src) {
		rest := src[read:]
		r, size := rune(-1), min(len(rest), 2)
		if size == 2 {
			r = rune(d.order.Uint16(rest))
		}
		leading := 0xd800 <= r && r < 0xdc00
		switch {
		case !atEOF && (size < 2 || leading && len(rest) < 4):
			return written, read, transform.ErrShortSrc
		case len(dst)-written < utf8.UTFMax:
			return written, read, transform.ErrShortDst
		case leading && len(rest) >= 4:
			if pair := utf16.DecodeRune(r, rune(d.order.Uint16(rest[2:]))); pair != utf8.RuneError {
				r, size = pair, 4
			}
		}
		if read += size; utf8.ValidRune(r) {
			written += utf8.EncodeRune(dst[written:], r)
		} else {
			dst[written] = 0xff
			written++
		}
	}
	return written, read, nil
}

type failing struct{ err error }

func (f failing) Read([]byte) (int, error) { return 0, f.err }
