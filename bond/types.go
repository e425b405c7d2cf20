package bond

import (
	"bytes"
	"crypto/ed25519"
	"encoding/hex"
	"math"
	"math/bits"
	"strings"
	"time"

	"github.com/surety-store/surety/internal/fault"
)

// ChannelID names a channel: the SHA-256 of its encoded genesis.
type ChannelID [32]byte

// String returns the ID in hex.
func (c ChannelID) String() string { return hex.EncodeToString(c[:]) }

// MarshalText returns the ID in hex.
func (c ChannelID) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText parses hex.
func (c *ChannelID) UnmarshalText(text []byte) error {
	return parseHex((*[32]byte)(c), "channel ID", string(text))
}

// Account is a member's Ed25519 public key.
type Account [32]byte

// AccountOf returns the account that key signs for.
func AccountOf(key ed25519.PrivateKey) Account { return publicKey(key) }

// ParseAccount parses hex in either case, with any space around it.
func ParseAccount(s string) (Account, error) {
	var a Account
	err := a.UnmarshalText([]byte(s))
	return a, err
}

// String returns the account in hex.
func (a Account) String() string { return hex.EncodeToString(a[:]) }

// MarshalText returns the account in hex.
func (a Account) MarshalText() ([]byte, error) { return []byte(a.String()), nil }

// UnmarshalText parses hex.
func (a *Account) UnmarshalText(text []byte) error {
	return parseHex((*[32]byte)(a), "account", string(text))
}

func (a Account) compare(other Account) int { return bytes.Compare(a[:], other[:]) }

// ValidatorKey is the Ed25519 public key with which a node signs blocks.
type ValidatorKey [32]byte

// String returns the key in hex.
func (k ValidatorKey) String() string { return hex.EncodeToString(k[:]) }

// MarshalText returns the key in hex.
func (k ValidatorKey) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText parses hex.
func (k *ValidatorKey) UnmarshalText(text []byte) error {
	return parseHex((*[32]byte)(k), "validator key", string(text))
}

func (k ValidatorKey) compare(other ValidatorKey) int { return bytes.Compare(k[:], other[:]) }

// TxID names a transaction: the SHA-256 of the channel ID and its signed bytes.
type TxID [32]byte

// String returns the ID in hex.
func (id TxID) String() string { return hex.EncodeToString(id[:]) }

func publicKey(key ed25519.PrivateKey) [32]byte { return [32]byte(key[ed25519.SeedSize:]) }

func parseHex(into *[32]byte, what, s string) error {
	b, err := hex.DecodeString(strings.TrimSpace(s))
	if err != nil || len(b) != len(into) {
		return fault.Invalid.Errorf("%.80q is no %s: expected 64 hex digits", s, what)
	}
	copy(into[:], b)
	return nil
}

// Credit is an amount of the channel's own unit.
type Credit uint64

// times returns c × n, or the largest Credit if that overflows.
func (c Credit) times(n uint64) Credit {
	hi, lo := bits.Mul64(uint64(c), n)
	if hi != 0 {
		return math.MaxUint64
	}
	return Credit(lo)
}

// plus returns c + d, or the largest Credit if that overflows.
func (c Credit) plus(d Credit) Credit { return c + min(d, math.MaxUint64-c) }

// Height is the number of a block. The first is 1.
type Height int64

// Time is ledger time in Unix milliseconds. It is the time at which the
// previous block was committed, so it lags the wall clock on an idle ledger
// and jumps after a halt.
type Time int64

// TimeOf converts t.
func TimeOf(t time.Time) Time { return Time(t.UnixMilli()) }

// Std converts t, in UTC.
func (t Time) Std() time.Time { return time.UnixMilli(int64(t)).UTC() }

// add cannot overflow: times are at most maxTime.
func (t Time) add(d time.Duration) Time { return t + Time(d.Milliseconds()) }

func (t Time) text() string { return t.Std().Format(time.RFC3339) }

// Role is what a member was invited as. The owner is [Channel.Owner], not a role.
type Role string

// The roles.
const (
	RoleMember      Role = "member"
	RoleProvider    Role = "provider"
	RoleDistributor Role = "distributor"
)

// State is a member's standing. A provider is a candidate, active or
// suspended, and no other role is any of these.
type State string

// The states.
const (
	StateMember    State = "member"
	StateCandidate State = "candidate"
	StateActive    State = "active"
	StateSuspended State = "suspended"
	StateBurned    State = "burned"
	StateRemoved   State = "removed"
)

// ReportKind is what a report accuses a node of.
type ReportKind string

// The kinds of report. The first burns a bond, and the others suspend a provider.
const (
	BadBytes    ReportKind = "bad-bytes"    // it sent a block that does not hash to its CID
	MissingData ReportKind = "missing-data" // it keeps failing audits of what it accepted
	Unreachable ReportKind = "unreachable"  // it has been silent for offline-grace
)

// Block is what the rules know of the block being applied.
type Block struct {
	Height        Height
	Time          Time
	Signers       []ValidatorKey // signed the last commit
	DoubleSigners []ValidatorKey // proven by this block to have signed twice
	Steps         int            // objects that it moves or deletes for the oldest chore; its proposer chooses
}
