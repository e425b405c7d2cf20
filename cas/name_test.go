package cas

import (
	"reflect"
	"strings"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
	"pgregory.net/rapid"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

const (
	someHash     = "8e12edcc069e037537287d2aae72d2dae90e3dec"
	someManifest = "1b6c18a87eadc48ba2ca14b00b0bf7555b917189"
	someCID      = "bafybeifj2lo25p5in4fwtvgrsyhmnhffkoiqzpnxlogygif6omsvss6y2e"
	someOldCID   = "QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn"
)

func TestParseName(t *testing.T) {
	h, m, c := must(ParseSHA1(someHash)), must(ParseSHA1(someManifest)), cid.MustParse(someCID)
	for text, want := range map[string]Name{
		someHash: {SHA1: h},
		"SHA1://" + strings.ToUpper(someHash) + " \r\n":        {SHA1: h},
		"\ufeff“sha1://" + someHash + "/a b#%/c”\n":            {SHA1: h, Label: "a b#%/c"},
		"\"<sha1://" + someHash + ".json?label=x>\"":           {SHA1: h},
		"sha1://" + someHash + "/x?a&manifest=" + someManifest: {SHA1: h, Manifest: m, Label: "x"},
		strings.ToUpper("ipfs://" + someCID):                   {CID: c},
		"ipfs://" + someCID + "?label=a/b":                     {CID: c},
		"/ipfs/" + someCID + "//A%20/b?'":                      {CID: c, Path: []string{"A%20", "b?'"}},
		"'" + someOldCID + "/x/'":                              {CID: cid.MustParse(someOldCID), Path: []string{"x"}},
	} {
		got, err := ParseName(text)
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v, %v, want %+v", text, got, err, want)
		}
		if again, err := ParseName(got.String()); err != nil || !reflect.DeepEqual(again, want) {
			t.Errorf("%q does not parse back: %v", got, err)
		}
	}
	for _, text := range []string{
		"", `""`, "sha1://", "sha1://" + someHash[1:], someHash + "0", "md5://" + someHash, "ipfs://" + someCID[:30],
		"sha1://" + someHash + "?manifest=zz", someCID + "/../x", "./file", strings.Repeat("a", mib),
	} {
		wantKind(t, failure(ParseName(text)), fault.Invalid)
	}
}

func TestURISurvivesAnyLabel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		o := Object{SHA1: must(ParseSHA1(someHash))}
		if rapid.Bool().Draw(t, "paged") {
			o.Manifest = must(ParseSHA1(someManifest))
		}
		uri := o.URI(rapid.String().Draw(t, "label") + rapid.SampledFrom([]string{"", "?manifest=0", "\n\"", "\xff"}).Draw(t, "tail"))
		if n, err := ParseName(uri); err != nil || n.SHA1 != o.SHA1 || n.Manifest != o.Manifest || strings.Contains(uri, "\n") {
			t.Fatalf("%q gives %+v, %v", uri, n, err)
		}
	})
}

func TestPlacesTravel(t *testing.T) {
	c := cid.MustParse(someCID)
	o := Object{CID: c, SHA1: must(ParseSHA1(someHash)), Size: 5, DAGSize: 7}
	for _, p := range []Place{{}, {Root: o, CID: c, Offset: 1, Length: 2, Page: true}} {
		equal(t, "place", must(codec.Decode[Place](codec.Encode(p))), p)
	}
	equal(t, "a SHA-1 in CBOR", string(codec.Encode(o.SHA1)), "\x54"+string(o.SHA1[:]))
}

func TestVerify(t *testing.T) {
	for code, kind := range map[uint64]fault.Kind{
		multihash.SHA2_256: fault.None, multihash.SHA2_512: fault.None, multihash.BLAKE3: fault.None,
		multihash.BLAKE2B_MIN + 31: fault.None, multihash.IDENTITY: fault.None, multihash.SHA1: fault.Invalid,
	} {
		id := cid.NewCidV1(cid.Raw, must(multihash.Sum([]byte("good"), code, -1)))
		wantKind(t, failure(Verify(id, []byte("good"))), kind)
		if kind == fault.None {
			wantKind(t, failure(Verify(id, []byte("evil"))), fault.Corrupt)
		}
	}
	short := cid.NewCidV1(cid.Raw, must(multihash.Sum(nil, multihash.SHA2_256, 4)))
	wantKind(t, failure(Verify(short, nil)), fault.Invalid)
	wantKind(t, failure(Verify(cid.Undef, nil)), fault.Invalid)
}
