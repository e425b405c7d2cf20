package bond

import (
	"crypto/sha256"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

// Genesis founds a channel, with its owner as the first provider.
type Genesis struct {
	Version   uint32       `cbor:"1,keyasint"`
	Name      string       `cbor:"2,keyasint"`
	Time      Time         `cbor:"3,keyasint"`
	Salt      [16]byte     `cbor:"4,keyasint"` // random, so that no two channels share an ID
	Owner     Account      `cbor:"5,keyasint"`
	Node      peer.ID      `cbor:"6,keyasint"`
	Validator ValidatorKey `cbor:"7,keyasint"`
	Addrs     []string     `cbor:"8,keyasint,omitempty"`
	Settings  Settings     `cbor:"9,keyasint"`
}

// ID returns the name of the channel that g founds.
func (g Genesis) ID() ChannelID { return sha256.Sum256(codec.Encode(g)) }

// Validate returns fault.Invalid if g cannot found a channel.
func (g Genesis) Validate() error {
	if g.Version != Version {
		return fault.Invalid.Errorf("the channel has version %d and this program knows version %d", g.Version, Version)
	}
	if n := utf8.RuneCountInString(g.Name); n == 0 || n > maxName || strings.ContainsFunc(g.Name, unfitForName) {
		return fault.Invalid.Errorf("%.80q cannot name a channel: use 1 to %d letters, digits, dots, underscores or hyphens", g.Name, maxName)
	}
	if g.Time <= 0 || g.Time > maxTime {
		return fault.Invalid.Errorf("the channel's founding time %d is out of range", g.Time)
	}
	if _, ok := nodeKey(g.Node); !ok || g.Owner == (Account{}) || g.Validator == (ValidatorKey{}) {
		return fault.Invalid.Errorf("a channel needs its owner's account, node and validator keys, all Ed25519")
	}
	if err := checkAddrs(g.Addrs); err != nil {
		return err
	}
	if err := g.Settings.check(); err != nil {
		return err
	}
	if s := g.Settings; s.InviteCredit < s.ProviderBond {
		return fault.Invalid.Errorf("invite-credit (%d) does not cover the owner's provider-bond (%d)", s.InviteCredit, s.ProviderBond)
	}
	return nil
}

// unfitForName lets marks pass, as many scripts write their vowels with them.
func unfitForName(r rune) bool {
	return !unicode.In(r, unicode.Letter, unicode.Mark, unicode.Digit) && !strings.ContainsRune("._-", r)
}

// Init writes the state before the first block into an empty store.
func Init(s Store, g Genesis) error {
	if err := g.Validate(); err != nil {
		return err
	}
	l := newLedger(s, Block{Time: g.Time})
	if c, ok := get[Channel](l.state, keyChannel); ok {
		return fault.Invalid.Errorf("the store already holds the ledger of channel %q", c.Name)
	}
	l.channel = Channel{
		Version: Version, ID: g.ID(), Name: g.Name, Owner: g.Owner, Settings: g.Settings,
		Senior: g.Owner,
	}
	owner := Member{Account: g.Owner, Role: RoleProvider, Addrs: g.Addrs, Cap: g.Settings.DownloadCap}
	if err := l.issue(&owner, g.Settings.InviteCredit); err != nil {
		return err
	}
	if err := l.post(&owner, g.Settings.ProviderBond); err != nil {
		return err
	}
	if err := l.bind(&owner, g.Node, g.Validator); err != nil {
		return err
	}
	l.setState(&owner, StateActive)
	l.save(owner)
	for _, kind := range staticKinds() {
		l.newBag(kind, string(kind), Account{}, DefaultReplicas)
	}
	owner.Bag = l.newBag(MemberBag, firstBagName, owner.Account, DefaultReplicas)
	l.save(owner)
	_, err := l.commit(s)
	return err
}
