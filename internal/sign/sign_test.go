package sign

import (
	"crypto/ed25519"
	"testing"
)

func TestSignatureIsBoundToPurposeAndScope(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, 32))
	pub := ed25519.PublicKey(key[32:])
	sig := Purpose("a/1").Sign(key, []byte("xy"), []byte("z"))
	if !ed25519.Verify(pub, []byte("surety/a/1\x00\x02xyz"), sig) {
		t.Fatal("the signed bytes changed")
	}
	if !Purpose("a/1").Verify(pub, []byte("xy"), []byte("z"), sig) {
		t.Fatal("a good signature was refused")
	}
	if Purpose("b/1").Verify(pub, []byte("xy"), []byte("z"), sig) ||
		Purpose("a/1").Verify(pub, []byte("x"), []byte("yz"), sig) ||
		Purpose("a/1").Verify(pub[:5], []byte("xy"), []byte("z"), sig) {
		t.Fatal("a signature was taken out of its context")
	}
}
