package tasks

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/sign"
)

const resultPurpose sign.Purpose = "task-result/1"

// subject is what a result is the result of. A calculation has no nonce.
type subject struct {
	Task  identity `cbor:"1,keyasint"`
	Type  string   `cbor:"2,keyasint"`
	Nonce []byte   `cbor:"3,keyasint,omitempty"`
}

// record is a signed result, as it travels and as it is cached.
type record struct {
	Subject   subject      `cbor:"1,keyasint"`
	Result    []byte       `cbor:"2,keyasint"`
	Signer    bond.Account `cbor:"3,keyasint"`
	Signature []byte       `cbor:"4,keyasint"`
}

func newRecord(key ed25519.PrivateKey, channel bond.ChannelID, about subject, result []byte) record {
	r := record{Subject: about, Result: result, Signer: bond.AccountOf(key)}
	r.Signature = resultPurpose.Sign(key, channel[:], r.signed())
	return r
}

func (r record) signed() []byte {
	sum := sha256.Sum256(r.Result)
	return append(codec.Encode(r.Subject), sum[:]...)
}

// verify checks that r is its signer's answer to want on this channel.
func (r record) verify(channel bond.ChannelID, want subject) error {
	if !bytes.Equal(codec.Encode(r.Subject), codec.Encode(want)) {
		return fault.Corrupt.Errorf("the result answers another request")
	}
	if !resultPurpose.Verify(r.Signer[:], channel[:], r.signed(), r.Signature) {
		return fault.Corrupt.Errorf("the result's signature is false")
	}
	if tidy, err := tidyResult(r.Result); err != nil || !bytes.Equal(tidy, r.Result) {
		return fault.Corrupt.Errorf("the result is not compact JSON within the limits")
	}
	return nil
}

// check verifies r and that its signer may provide tasks now, and returns the signer's node.
func (s *Service) check(r record, want subject) (peer.ID, error) {
	if err := r.verify(s.Ledger.ID(), want); err != nil {
		return "", err
	}
	view := s.Ledger.View()
	signer, err := view.Member(r.Signer)
	if err == nil {
		signer, err = view.MemberByNode(signer.Node)
	}
	if err != nil || signer.Account != r.Signer {
		return "", fault.Refused.Errorf("the result's signer, %s, is no member of this channel", r.Signer)
	}
	return signer.Node, view.Permits(signer.Node, bond.ProvideTasks)
}
