package cas

import (
	"bytes"
	"crypto/sha256"

	"github.com/ipfs/go-cid"
	pool "github.com/libp2p/go-buffer-pool"
	"github.com/multiformats/go-multihash"

	"github.com/surety-store/surety/internal/fault"
)

// MaxBlockSize is the largest block that is stored or sent.
const MaxBlockSize = 2 << 20

// minPooled is the size from which buffers are worth reusing.
const minPooled = 32 << 10

// Block is bytes that are known to match their CID.
type Block struct {
	id   cid.Cid
	data []byte
}

// Want is a request for one block.
type Want struct {
	CID    cid.Cid
	Parent cid.Cid // a block that links to it; cid.Undef for the first block
	Size   int     // best guess at the block's bytes, 1 to MaxBlockSize
}

// Answer is a block, or the reason that it cannot be had.
type Answer struct {
	Block Block
	Err   error
}

// Source gives blocks. Ask is safe for concurrent use and never waits for the
// network. The channel is buffered and gets exactly one Answer.
type Source interface {
	Ask(Want) <-chan Answer
}

// Buffer returns n bytes of any content, from a pool when n is large.
func Buffer(n int) []byte {
	if n < minPooled {
		return make([]byte, n)
	}
	return pool.Get(n)
}

func recycle(buf []byte) {
	if cap(buf) >= minPooled {
		pool.Put(buf)
	}
}

// Verify checks data against id and takes ownership of it. The error is
// fault.Corrupt if and only if data hashes to something else.
func Verify(id cid.Cid, data []byte) (Block, error) {
	want, err := multihash.Decode(id.Hash())
	if err != nil {
		return Block{}, fault.Invalid.Errorf("malformed CID: %w", err)
	}
	var got []byte
	switch {
	case want.Code == multihash.SHA2_256 && want.Length == sha256.Size:
		sum := sha256.Sum256(data)
		got = sum[:]
	case want.Code == multihash.IDENTITY:
		got = data
	case strongHash(want.Code) && want.Length >= sha256.Size:
		sum, err := multihash.Sum(data, want.Code, want.Length)
		if err != nil {
			return Block{}, fault.Invalid.Errorf("block %s: %w", id, err)
		}
		got = sum[len(sum)-want.Length:]
	default:
		return Block{}, fault.Invalid.Errorf("block %s uses a hash that is weak or unknown (code %#x, %d bytes): add the content again with SHA-256",
			id, want.Code, want.Length)
	}
	if !bytes.Equal(got, want.Digest) {
		return Block{}, fault.Corrupt.Errorf("block %s does not match its hash", id)
	}
	if len(data) > MaxBlockSize {
		return Block{}, fault.Invalid.Errorf("block %s of %d bytes is over the limit of %d", id, len(data), MaxBlockSize)
	}
	return Block{id, data}, nil
}

func strongHash(code uint64) bool {
	switch code {
	case multihash.SHA2_512, multihash.SHA3_256, multihash.SHA3_384, multihash.SHA3_512, multihash.BLAKE3:
		return true
	}
	return code >= multihash.BLAKE2B_MIN && code <= multihash.BLAKE2S_MAX
}

// Bytes returns the block's bytes, which must not be changed or used after Release.
func (b Block) Bytes() []byte { return b.data }

// Release gives the block's buffer back for reuse. It is optional, and must
// be called at most once.
func (b Block) Release() { recycle(b.data) }
