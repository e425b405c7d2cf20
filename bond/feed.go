package bond

import (
	"crypto/ed25519"
	"iter"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/sign"
)

const feedPurpose sign.Purpose = "register-feed/1"

// Feed is a feed's place on the ledger. The holders of its bag keep its entries.
type Feed struct {
	Key [32]byte `cbor:"1,keyasint"`
	Bag BagID    `cbor:"2,keyasint"`
}

// RegisterFeed puts a feed in the signer's first bag. A feed that is in a bag
// already stays there.
type RegisterFeed struct {
	Key   [32]byte `cbor:"1,keyasint"`
	Proof []byte   `cbor:"2,keyasint"`
}

// NewRegisterFeed signs with the feed's key for one account.
func NewRegisterFeed(channel ChannelID, account Account, feedKey ed25519.PrivateKey) RegisterFeed {
	return RegisterFeed{publicKey(feedKey), feedPurpose.Sign(feedKey, channel[:], account[:])}
}

func (a RegisterFeed) check() error {
	if len(a.Proof) != ed25519.SignatureSize {
		return fault.Invalid.Errorf("the registration lacks the feed's signature")
	}
	return nil
}

func (a RegisterFeed) apply(l *ledger, m Member) error {
	if !feedPurpose.Verify(a.Key[:], l.channel.ID[:], m.Account[:], a.Proof) {
		return fault.Invalid.Errorf("the feed's key did not sign for account %s", m.Account)
	}
	if err := m.permits(ProvideFeeds); err != nil {
		return err
	}
	if _, known := get[Feed](l.state, keyFeeds.id(a.Key)); !known {
		feed := Feed{a.Key, m.Bag}
		put(l, keyFeeds.id(a.Key), feed)
		put(l, keyBagFeeds.bag(m.Bag).id(a.Key), feed)
		l.emit(Event{Kind: FeedRegistered, Account: m.Account, Bag: m.Bag})
	}
	return nil
}

// Feed returns the feed with this public key.
func (v View) Feed(key [32]byte) (Feed, error) { return findKey[Feed](v, keyFeeds.id(key), "feed") }

// Feeds returns the feeds in a bag.
func (v View) Feeds(bag BagID) ([]Feed, error) { return readList[Feed](v, keyBagFeeds.bag(bag)) }

// AllFeeds yields every feed, in the order of their bags.
func (v View) AllFeeds() iter.Seq2[Feed, error] { return walk(v, keyBagFeeds.fixed, 0, itself[Feed]) }
