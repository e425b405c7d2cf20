package chain

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	cmted "github.com/cometbft/cometbft/crypto/ed25519"
	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/cometbft/cometbft/privval"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"

	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
)

const signedFile = "last-signed.json"

// signer signs proposals and votes, and never two that conflict: it records
// each on disk before it lets the signature go.
type signer struct {
	*privval.FilePV
	dir    string
	signed func() // called after each signature
}

// openSigner creates the record only for a fresh ledger, on which nothing can
// have been signed.
func openSigner(dir string, key ed25519.PrivateKey, fresh bool) (*signer, error) {
	path := filepath.Join(dir, signedFile)
	s := &signer{FilePV: privval.NewFilePV(cmted.PrivKey(key), "", path), dir: dir, signed: func() {}}
	data, err := os.ReadFile(path)
	if fresh && errors.Is(err, fs.ErrNotExist) {
		if data, err = cmtjson.Marshal(s.LastSignState); err == nil {
			err = durable.WriteFile(path, data, 0o600)
		}
		return s, err
	}
	if err == nil {
		err = s.restore(data)
	}
	if err != nil {
		return nil, fault.Corrupt.Errorf("cannot tell from %q what this validator signed last: %w; "+
			"repair the file, or move the account to a new home with `surety join --recover`", path, err)
	}
	return s, nil
}

func (s *signer) restore(data []byte) error {
	last := privval.FilePVLastSignState{Height: -1}
	if err := cmtjson.Unmarshal(data, &last); err != nil {
		return err
	}
	if last.Height != 0 && !s.Key.PubKey.VerifySignature(last.SignBytes, last.Signature) {
		return errors.New("it holds no signature by this validator's key")
	}
	to := &s.LastSignState // keeps its private path
	to.Height, to.Round, to.Step = last.Height, last.Round, last.Step
	to.SignBytes, to.Signature = last.SignBytes, last.Signature
	return nil
}

func (s *signer) SignVote(chainID string, vote *cmtproto.Vote) error {
	return s.settle(s.FilePV.SignVote(chainID, vote))
}

func (s *signer) SignProposal(chainID string, proposal *cmtproto.Proposal) error {
	return s.settle(s.FilePV.SignProposal(chainID, proposal))
}

// settle makes the rename of the record durable, which FilePV leaves undone.
// Like FilePV it panics on a failed write, since that is what stops consensus.
func (s *signer) settle(refusal error) error {
	if refusal != nil {
		return refusal
	}
	if err := durable.SyncDir(s.dir); err != nil {
		panic(fmt.Errorf("record a signature: %w", err))
	}
	s.signed()
	return nil
}
