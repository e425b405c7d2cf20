package feeds

import (
	"context"
	"crypto/ed25519"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/sign"
)

const sealPurpose sign.Purpose = "feed-key/1"

// Writer is a feed's key.
type Writer struct {
	Key ed25519.PrivateKey
	// Sealed is the key's seed in a form that only its account can read. The
	// holders keep it, so that a restored home can write without knowing names.
	Sealed [32]byte
}

// sealedKey is Writer.Sealed, signed so that no one else can take its place.
type sealedKey struct {
	Seed      [32]byte `cbor:"1,keyasint"`
	Signature []byte   `cbor:"2,keyasint"`
}

func (w Writer) sealed() *sealedKey {
	id := IDOf(w.Key)
	return &sealedKey{w.Sealed, sealPurpose.Sign(w.Key, id[:], w.Sealed[:])}
}

func (k *sealedKey) madeBy(id ID) bool {
	return k != nil && sealPurpose.Verify(id[:], id[:], k.Seed[:], k.Signature)
}

// keepSealed returns the feed's sealed key. If there is none yet, it takes the
// offered one, which may be nil or false.
func (s *Service) keepSealed(id ID, offered *sealedKey) (*sealedKey, error) {
	key := tableSealed.key(id[:], s.scope[:])
	kept, err := load[*sealedKey](s.store.db, key)
	if err != nil || kept != nil || !offered.madeBy(id) {
		return kept, err
	}
	return offered, save(s.store.db, key, offered)
}

// Sealed returns what the holders keep as the feed's Writer.Sealed.
func (s *Service) Sealed(ctx context.Context, id ID) (seeds [][32]byte, _ error) {
	holders, err := s.locate(ctx, bond.RequestFeeds, id)
	if err != nil {
		return nil, err
	}
	has := func(a answer) bool { return a.Sealed.madeBy(id) }
	answers := s.survey(ctx, holders, query{Ref: Ref{Feed: id}}, 1, has)
	for _, a := range answers {
		if has(a) {
			seeds = append(seeds, a.Sealed.Seed)
		}
	}
	if len(seeds) == 0 && count(answers, answer.ready) < majority(holders) {
		return nil, shortfall(answers, "this home lacks the key of %s, and too few holders answered to recover it", id.URI())
	}
	return seeds, nil
}
