package bond

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"slices"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/sign"
)

const txPurpose sign.Purpose = "tx/1"

// Tx is a signed action. It comes from Sign or ParseTx, so its signature is good.
type Tx struct {
	channel ChannelID
	id      TxID
	raw     []byte // the version byte, the encoded body, the signature of both
	body    txBody
	action  Action
}

type txBody struct {
	Signer Account    `cbor:"1,keyasint"`
	Nonce  [16]byte   `cbor:"2,keyasint"`
	Time   Time       `cbor:"3,keyasint"`
	Height Height     `cbor:"4,keyasint"`
	Kind   actionKind `cbor:"5,keyasint"`
	Action []byte     `cbor:"6,keyasint"`
}

// Sign makes a transaction with a random nonce. now and height are the latest
// that the signer knows of the ledger. The transaction expires once the ledger
// is both 10 minutes and 50 blocks past them, so it survives the jump in time
// that follows a halt. An action that breaks a limit is signed all the same,
// and refused by ParseTx and Apply.
func Sign(channel ChannelID, key ed25519.PrivateKey, a Action, now Time, height Height) Tx {
	var nonce [16]byte
	_, _ = rand.Read(nonce[:]) // never fails
	return signWithNonce(channel, key, a, now, height, nonce)
}

func signWithNonce(channel ChannelID, key ed25519.PrivateKey, a Action, now Time, height Height, nonce [16]byte) Tx {
	body := txBody{AccountOf(key), nonce, now, height, a.kind(), codec.Encode(a)}
	signed := append([]byte{Version}, codec.Encode(body)...)
	raw := slices.Concat(signed, txPurpose.Sign(key, channel[:], signed))
	return Tx{channel, txID(channel, signed), raw, body, a}
}

// ParseTx checks a transaction's size, version, encoding, signature and the
// limits of its fields. Every error is fault.Invalid. It does not retain raw.
func ParseTx(channel ChannelID, raw []byte) (Tx, error) {
	switch {
	case len(raw) > MaxTxSize:
		return Tx{}, fault.Invalid.Errorf("a transaction of %d bytes is over the limit of %d", len(raw), MaxTxSize)
	case len(raw) <= 1+ed25519.SignatureSize:
		return Tx{}, fault.Invalid.Errorf("%d bytes are too few for a transaction", len(raw))
	case raw[0] != Version:
		return Tx{}, fault.Invalid.Errorf("the transaction has version %d and this program knows version %d", raw[0], Version)
	}
	signed, signature := raw[:len(raw)-ed25519.SignatureSize], raw[len(raw)-ed25519.SignatureSize:]
	body, err := decodeCanonical[txBody](signed[1:])
	if err != nil {
		return Tx{}, err
	}
	if !txPurpose.Verify(body.Signer[:], channel[:], signed, signature) {
		return Tx{}, fault.Invalid.Errorf("the transaction's signature is wrong, or for another channel")
	}
	action, err := decodeAction(body.Kind, body.Action)
	if err != nil {
		return Tx{}, err
	}
	tx := Tx{channel, txID(channel, signed), bytes.Clone(raw), body, action}
	if err := tx.check(); err != nil {
		return Tx{}, err
	}
	return tx, nil
}

// decodeCanonical accepts only the bytes that encoding the value gives back.
func decodeCanonical[T any](data []byte) (T, error) {
	v, err := codec.Decode[T](data)
	if err == nil && !bytes.Equal(codec.Encode(v), data) {
		err = fault.Invalid.Errorf("the encoding of %T is not canonical", v)
	}
	return v, err
}

func txID(channel ChannelID, signed []byte) TxID {
	return sha256.Sum256(slices.Concat(channel[:], signed))
}

// check enforces the limits that need no state.
func (t Tx) check() error {
	if b := t.body; b.Time < 0 || b.Time > maxTime || b.Height < 0 || b.Height > maxHeight {
		return fault.Invalid.Errorf("the transaction's time %d or height %d is out of range", b.Time, b.Height)
	}
	// Anyone can sign for this key, and records use it for "no one" and for the ChannelList.
	if t.body.Signer == (Account{}) {
		return fault.Invalid.Errorf("the zero key is no account")
	}
	return t.action.check()
}

// Bytes returns the encoding, which the caller must not change.
func (t Tx) Bytes() []byte { return t.raw }

// ID returns the transaction's name.
func (t Tx) ID() TxID { return t.id }

// Signer returns the account that signed.
func (t Tx) Signer() Account { return t.body.Signer }

// Action returns what the transaction does.
func (t Tx) Action() Action { return t.action }
