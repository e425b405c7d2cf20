// Package keys turns a recovery phrase into the keys of an account.
package keys

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"strings"
	"unicode"

	bip39 "github.com/blinklabs-io/go-bip39"

	"github.com/surety-store/surety/internal/fault"
)

const phraseWords = 24

// Phrase is 24 BIP-39 words with a good checksum, in lower case, one space apart.
type Phrase string

// NewPhrase returns a random phrase.
func NewPhrase() (Phrase, error) {
	entropy := make([]byte, 32)
	if _, err := rand.Read(entropy); err != nil {
		return "", err
	}
	words, err := bip39.NewMnemonic(entropy)
	return Phrase(words), err
}

// ParsePhrase reads a phrase as people write it down: in any case, and with
// any numbering, punctuation and line breaks between the words.
func ParsePhrase(typed string) (Phrase, error) {
	words := strings.FieldsFunc(strings.ToLower(typed), func(r rune) bool { return !unicode.IsLetter(r) })
	if len(words) != phraseWords {
		return "", fault.Invalid.Errorf("a recovery phrase has %d words, and this has %d", phraseWords, len(words))
	}
	for i, word := range words {
		if _, ok := bip39.GetWordIndex(word); !ok {
			return "", fault.Invalid.Errorf("word %d of the recovery phrase, %q, is not in the word list\ncheck its spelling", i+1, word)
		}
	}
	phrase := strings.Join(words, " ")
	if !bip39.IsMnemonicValid(phrase) {
		return "", fault.Invalid.Errorf("the recovery phrase fails its checksum\ncheck each word, and their order")
	}
	return Phrase(phrase), nil
}

// Account returns the key that signs the account's transactions.
func (p Phrase) Account() ed25519.PrivateKey { return p.derive("account") }

// Feed returns the key of the account's feed with this name.
func (p Phrase) Feed(name string) ed25519.PrivateKey { return p.derive("feed/" + name) }

// MaskFeed hides the seed of a feed's key from all who lack the phrase, and
// applied again reveals it. Each public key has a pad of its own, and one seed.
func (p Phrase) MaskFeed(public, seed [32]byte) (masked [32]byte) {
	subtle.XORBytes(masked[:], seed[:], p.derive("feed-mask/"+hex.EncodeToString(public[:])).Seed())
	return masked
}

// derive is HKDF-SHA-256 of the BIP-39 seed, with no salt and the label as info.
func (p Phrase) derive(label string) ed25519.PrivateKey {
	seed, err := hkdf.Key(sha256.New, bip39.NewSeed(string(p), ""), nil, "surety/1/"+label, ed25519.SeedSize)
	if err != nil {
		panic(err) // only for a length that HKDF cannot give
	}
	return ed25519.NewKeyFromSeed(seed)
}
