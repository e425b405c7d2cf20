package feeds

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"unicode/utf8"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/sign"
)

// MaxMessage is the size of the largest message, in bytes. What is larger
// belongs in a file, with its URI in the feed.
const MaxMessage = 4 << 20

const (
	entryPurpose sign.Purpose = "feed-entry/1"
	// entryOverhead is above what an encoded entry takes beside its message.
	entryOverhead = 128
	// maxPosition leaves room to count beyond any entry.
	maxPosition = 1 << 62
)

// Hash is the SHA-256 of an entry, which covers all those before it.
type Hash [32]byte

// Entry is one message at its place in a log.
type Entry struct {
	_         struct{} `cbor:",toarray"`
	Position  uint64
	Time      int64  // Unix milliseconds, by the writer's clock
	Previous  Hash   // zero at position 0
	Message   []byte // one JSON value, as it was given
	Signature []byte // nil for an entry imported without its feed's key
}

// Line returns the message without line breaks, which JSON has only between its tokens.
func (e Entry) Line() []byte {
	line := e.Message
	for _, end := range [][]byte{{'\n'}, {'\r'}} {
		if bytes.Contains(line, end) {
			line = bytes.ReplaceAll(line, end, nil)
		}
	}
	return line
}

// CheckMessage fails with fault.Invalid unless message can be appended.
func CheckMessage(message []byte) error {
	switch {
	case len(message) > MaxMessage:
		return fault.Invalid.Errorf("it is over the limit of %d MiB for an entry", MaxMessage>>20)
	case !utf8.Valid(message):
		return fault.Invalid.Errorf("it is not JSON: its text is not UTF-8")
	case !json.Valid(message):
		return fault.Invalid.Errorf("it is not JSON: %w", json.Unmarshal(message, new(json.RawMessage)))
	}
	return nil
}

func checkMessages(messages [][]byte) error {
	for i, m := range messages {
		if err := CheckMessage(m); err != nil {
			return fmt.Errorf("message %d: %w; nothing was appended", i+1, err)
		}
	}
	return nil
}

// appendBody adds what the signature covers, beside the feed and subfeed.
func (e Entry) appendBody(b []byte) []byte {
	b = binary.BigEndian.AppendUint64(b, e.Position)
	b = binary.BigEndian.AppendUint64(b, uint64(e.Time))
	return append(append(b, e.Previous[:]...), e.Message...)
}

func (e Entry) hash(ref Ref) Hash {
	var room [512]byte // most entries need no allocation
	b := append(append(room[:0], ref.Feed[:]...), ref.Subfeed[:]...)
	return sha256.Sum256(append(e.appendBody(b), e.Signature...))
}

// head is where a log ends: its length, and the hash of its last entry.
type head struct {
	Length uint64 `cbor:"1,keyasint,omitempty"`
	Hash   Hash   `cbor:"2,keyasint"`
}

func (e Entry) head(ref Ref) head { return head{e.Position + 1, e.hash(ref)} }

// link chains entries to the end of a log, signs them unless key is nil, and
// returns the new end.
func link(key ed25519.PrivateKey, ref Ref, end head, entries []Entry) head {
	scope := ref.bytes()
	var body []byte
	for i := range entries {
		e := &entries[i]
		e.Position, e.Previous, e.Signature = end.Length, end.Hash, nil
		if key != nil {
			body = e.appendBody(body[:0])
			e.Signature = entryPurpose.Sign(key, scope, body)
		}
		end = e.head(ref)
	}
	return end
}

// verify checks that the feed's key made these entries, for this subfeed and
// in this order. One signature is enough: the last covers the hash of the rest.
func verify(ref Ref, run []Entry) error {
	for i, e := range run {
		var problem string
		switch {
		case i > 0 && run[i-1].head(ref) != head{e.Position, e.Previous}:
			problem = "does not follow the one before it"
		case e.Position >= maxPosition, e.Position == 0 && e.Previous != Hash{}, len(e.Signature) != ed25519.SignatureSize:
			problem = "is malformed"
		case CheckMessage(e.Message) != nil:
			problem = "is not JSON of an allowed size"
		case i == len(run)-1 && !entryPurpose.Verify(ref.Feed[:], ref.bytes(), e.appendBody(nil), e.Signature):
			problem = "was not signed for this feed and subfeed"
		default:
			continue
		}
		return fault.Corrupt.Errorf("entry %d of %s %s", e.Position, ref, problem)
	}
	return nil
}
