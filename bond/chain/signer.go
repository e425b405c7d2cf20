package chain

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"sync"
	"time"

	cmted "github.com/cometbft/cometbft/crypto/ed25519"
	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/cometbft/cometbft/privval"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/room"
)

const (
	signedFile = "last-signed.json"
	// A record with everyRound has no signature, and forbids all of its
	// height. With unknownHeight it forbids everything.
	everyRound    = math.MaxInt32
	unknownHeight = math.MaxInt64

	// The steps of a round, as CometBFT's record numbers them.
	stepPropose, stepPrevote, stepPrecommit = 1, 2, 3
)

type signRecord = privval.FilePVLastSignState

// signer signs proposals and votes, and never two that conflict: it records
// each on disk before it lets the signature go.
type signer struct {
	*privval.FilePV
	path  string
	clock func() time.Time
	lost  bool // the record was missing or damaged at the start
	mu    sync.Mutex
}

// openSigner signs nothing if the record is lost, until it is given another.
func openSigner(dir string, key ed25519.PrivateKey, clock func() time.Time) (*signer, error) {
	path := filepath.Join(dir, signedFile)
	s := &signer{FilePV: privval.NewFilePV(cmted.PrivKey(key), "", path), path: path, clock: clock}
	data, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var last signRecord
	s.lost = cmtjson.Unmarshal(data, &last) != nil ||
		last.Round != everyRound && !s.Key.PubKey.VerifySignature(last.SignBytes, last.Signature)
	if s.lost {
		last = floor(unknownHeight)
	}
	s.set(last)
	return s, nil
}

func floor(height int64) signRecord {
	return signRecord{Height: height, Round: everyRound, Step: stepPrecommit}
}

func (s *signer) set(last signRecord) {
	to := &s.LastSignState // keeps its private path
	to.Height, to.Round, to.Step = last.Height, last.Round, last.Step
	to.SignBytes, to.Signature = last.SignBytes, last.Signature
}

// save replaces the record. The caller holds s.mu, or has the only use of s.
func (s *signer) save(last signRecord) error {
	data, err := cmtjson.Marshal(last)
	if err == nil {
		err = durable.WriteFile(s.path, data, 0o600)
	}
	if err == nil {
		s.set(last)
	}
	return err
}

// forget stops all signing, as at the start of an era.
func (s *signer) forget() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.save(floor(unknownHeight))
}

// resumeAfter tells a signer with no record that it signed nothing past height.
func (s *signer) resumeAfter(height bond.Height) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.LastSignState.Height != unknownHeight {
		return nil
	}
	return s.save(floor(int64(height)))
}

// free reports whether the record leaves room to sign the block after head.
func (s *signer) free(head bond.Height) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	last, next := s.LastSignState, int64(head)+1
	return last.Height < next || last.Height == next && last.Round != everyRound
}

// reached returns the last block that a signature of this node may have made
// final, or 0 if the record does not tell.
func (s *signer) reached() bond.Height {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch last := s.LastSignState; {
	case last.Round == everyRound || last.Height == 0:
		return 0
	case last.Round > 0 || last.Step == stepPrecommit:
		return bond.Height(last.Height)
	default:
		return bond.Height(last.Height - 1)
	}
}

func (s *signer) SignVote(chainID string, vote *cmtproto.Vote) error {
	// CometBFT has put in the later of the system's time and the block's.
	if now := s.clock(); now.After(vote.Timestamp) {
		vote.Timestamp = now.Round(0).UTC()
	}
	return s.sign(func() error { return s.FilePV.SignVote(chainID, vote) })
}

func (s *signer) SignProposal(chainID string, proposal *cmtproto.Proposal) error {
	return s.sign(func() error { return s.FilePV.SignProposal(chainID, proposal) })
}

// sign makes the rename of the record durable, which FilePV leaves undone.
// Like FilePV it panics on a failed write, since that is what stops consensus.
func (s *signer) sign(fn func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var refusal error
	last := s.LastSignState
	err := room.For(s.path).Try(room.Urgent, func() error {
		return guard(func() error {
			s.set(last)
			refusal = fn()
			return nil
		})
	})
	if err != nil {
		s.set(last) // or FilePV would later give out the signature that it could not record
		panic(err)
	} else if refusal != nil {
		return refusal
	}
	if err := durable.SyncDir(filepath.Dir(s.path)); err != nil {
		panic(fmt.Errorf("record a signature: %w", err))
	}
	return nil
}
