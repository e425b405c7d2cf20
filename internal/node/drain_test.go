package node

import (
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
)

func TestADrainNamesWhoDeclines(t *testing.T) {
	const leaver, decliner = peer.ID("leaver"), peer.ID("decliner")
	bag := bond.Bag{Copies: 3, Holders: []peer.ID{"a", "b"}}
	c := bond.Commitment{Object: cas.Object{SHA1: cas.SHA1{1}}, Label: "scan", Declined: []peer.ID{leaver, decliner}}
	if got := tooFewTakers(c, bag, leaver).Error(); !strings.HasPrefix(got, c.Object.URI("scan")) || !strings.Contains(got, "declined by "+decliner.String()+";") {
		t.Error(got)
	}
	c.Declined = c.Declined[:1]
	if got := tooFewTakers(c, bag, leaver).Error(); !strings.Contains(got, "only 2 other providers take it") {
		t.Error(got)
	}
}
