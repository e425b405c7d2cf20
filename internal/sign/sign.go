// Package sign is the one way to sign: Ed25519 over a message that is
// prefixed with its purpose and scope, so that no signature serves twice.
package sign

import (
	"crypto/ed25519"
	"encoding/binary"

	voi "github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
)

// Purpose names what a signature is for, with a version: "tx/1".
type Purpose string

// Sign signs body for this purpose within scope, which is usually a channel ID.
func (p Purpose) Sign(key ed25519.PrivateKey, scope, body []byte) []byte {
	// It gives the standard library's bytes in two thirds of the time, which bounds appends to a feed.
	return voi.Sign(voi.PrivateKey(key), p.message(scope, body))
}

// Verify reports whether Sign made sig from the same arguments and pub's key.
func (p Purpose) Verify(pub ed25519.PublicKey, scope, body, sig []byte) bool {
	return len(pub) == ed25519.PublicKeySize && ed25519.Verify(pub, p.message(scope, body), sig)
}

// message is "surety/", the purpose, a zero byte, the scope's length as a
// varint, the scope and the body.
func (p Purpose) message(scope, body []byte) []byte {
	m := append([]byte("surety/"+p), 0)
	m = binary.AppendUvarint(m, uint64(len(scope)))
	return append(append(m, scope...), body...)
}
