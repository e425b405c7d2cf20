package chain

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	cmted "github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/types"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/sign"
)

const eraPurpose sign.Purpose = "era/1"

const (
	eraFile = "era"
	// maxEndings is how many earlier eras a recovery describes.
	maxEndings  = 8
	maxRecovery = 8 << 10
)

// Recovery is the owner's signed word that the ledger goes on from a given
// state, with one new validator. It begins an era. It is nil for the era that
// the genesis began.
type Recovery []byte

type signedCharter struct {
	Charter   []byte `cbor:"1,keyasint"`
	Signature []byte `cbor:"2,keyasint"`
}

// charter is what the owner signs.
type charter struct {
	Number uint32 `cbor:"1,keyasint"`
	// Time orders eras: an owner who recovers twice from one state gives two the same number.
	Time    bond.Time        `cbor:"2,keyasint"`
	Founder bond.NodeBinding `cbor:"3,keyasint"`
	Addrs   []string         `cbor:"4,keyasint,omitempty"`
	Endings []ending         `cbor:"5,keyasint"` // the last is where this era begins
}

// ending is the last of an era's history that a later era kept.
type ending struct {
	ChainID string      `cbor:"1,keyasint"`
	Height  bond.Height `cbor:"2,keyasint"`
	State   []byte      `cbor:"3,keyasint"` // the app hash after that block
}

// era is a span of the ledger under one of CometBFT's chain IDs.
type era struct {
	charter
	recovery Recovery
	chainID  string
}

// readEra checks the owner's signature on r.
func readEra(g bond.Genesis, r Recovery) (*era, error) {
	id := g.ID()
	if len(r) == 0 {
		founder := bond.NodeBinding{Node: g.Node, Validator: g.Validator}
		return &era{charter: charter{Founder: founder, Addrs: g.Addrs}, chainID: id.String()[:types.MaxChainIDLen]}, nil
	}
	signed, err := codec.Decode[signedCharter](r)
	if err != nil || len(r) > maxRecovery || !eraPurpose.Verify(g.Owner[:], id[:], signed.Charter, signed.Signature) {
		return nil, fault.Refused.Errorf("the recovery is not signed by the owner of channel %s", g.Name)
	}
	e := &era{recovery: codec.Encode(signed)}
	if e.charter, err = codec.Decode[charter](signed.Charter); err != nil {
		return nil, err
	}
	if e.Number == 0 || e.Time <= 0 || len(e.Endings) == 0 {
		return nil, fault.Invalid.Errorf("the recovery names no state to go on from")
	}
	sum := sha256.Sum256(signed.Charter)
	e.chainID = fmt.Sprintf("%.24s-%d-%x", id, e.Number, sum[:7])
	return e, e.Founder.Verify(id, g.Owner)
}

// start is where the era begins. It is zero for the first.
func (e *era) start() ending {
	if e.Number == 0 {
		return ending{}
	}
	return e.Endings[len(e.Endings)-1]
}

func (e *era) after(other *era) bool { return e.Time > other.Time }

// opens reports whether the block at this height is the first of a recovered era.
func (e *era) opens(height bond.Height) bool { return e.Number > 0 && height == e.start().Height+1 }

// firstValidators returns those who sign the era's first block.
func (c *Chain) firstValidators(e *era) []bond.Validator {
	return []bond.Validator{{Key: e.Founder.Validator, Power: c.blank.validators[0].Power}}
}

func validatorSet(validators []bond.Validator) *types.ValidatorSet {
	var set []*types.Validator
	for _, v := range validators {
		set = append(set, types.NewValidator(cmted.PubKey(v.Key[:]), v.Power))
	}
	return types.NewValidatorSet(set)
}

// loadEra returns the later of the era that the node joined in and the last
// that its operator accepted. A damaged file counts as none: the copy of the
// ledger names its own era too.
func (c *Chain) loadEra() (*era, error) {
	joined, err := readEra(c.cfg.Genesis, c.cfg.Recovery)
	if err != nil {
		return nil, err
	}
	data, err := os.ReadFile(filepath.Join(c.cfg.KeepDir, eraFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	if accepted, err := readEra(c.cfg.Genesis, data); err == nil && accepted.after(joined) {
		return accepted, nil
	}
	return joined, nil
}

func (c *Chain) saveEra(e *era) error {
	if err := durable.WriteFile(filepath.Join(c.cfg.KeepDir, eraFile), e.recovery, 0o600); err != nil {
		return err
	}
	c.era.Store(e)
	return nil
}

// Recovery returns what began the era that this node follows.
func (c *Chain) Recovery() Recovery { return c.era.Load().recovery }

// hear notes a recovery that a peer tells of, and returns its era if it is genuine.
func (c *Chain) hear(r Recovery) (*era, error) {
	e, err := readEra(c.cfg.Genesis, r)
	for err == nil {
		known := c.latest.Load()
		if !e.after(known) || c.latest.CompareAndSwap(known, e) {
			break
		}
	}
	return e, err
}

// offer returns the era that awaits the operator's word, or nil.
func (c *Chain) offer() *era {
	if e := c.latest.Load(); e.after(c.era.Load()) {
		return e
	}
	return nil
}
