package dag

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/ipld/go-ipld-prime"
	"github.com/ipld/go-ipld-prime/codec/dagcbor"
	"github.com/ipld/go-ipld-prime/codec/dagjson"
	"github.com/ipld/go-ipld-prime/datamodel"
	"github.com/ipld/go-ipld-prime/traversal"

	"github.com/surety-store/surety/internal/fault"
)

const (
	first    = "bafybeiczsscdsbs7ffqz55asqdf3smv6klcw3gofszvwlyarci47bgf354"
	second   = "QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn"
	document = `{"a": [1.5, null, {"b": {"/": "` + first + `"}}], "bytes": {"/": {"bytes": "AAEC"}},
		"c": {"/": "` + second + `"}, "plain": {"/": "text", "more": -7}}`
)

func under(codec uint64) cid.Cid { return cid.NewCidV1(codec, cid.MustParse(first).Hash()) }

func asCBOR(t testing.TB, text string) []byte {
	n, err := ipld.Decode([]byte(text), dagjson.Decode)
	if err != nil {
		t.Fatal(err)
	}
	block, err := ipld.Encode(n, dagcbor.Encode)
	if err != nil {
		t.Fatal(err)
	}
	return block
}

func TestLinksAndPaths(t *testing.T) {
	for id, block := range map[cid.Cid][]byte{under(cid.DagJSON): []byte(document), under(cid.DagCBOR): asCBOR(t, document)} {
		if links, err := Links(id, block); err != nil || !slices.Equal(links, []cid.Cid{cid.MustParse(first), cid.MustParse(second)}) {
			t.Errorf("the links of %s are %v, %v", id, links, err)
		}
		for path, want := range map[string]int{"a/2/b": 3, "a/2/b/more": 3, "c": 1, "a/2": 0, "a/1/b": 0, "plain": 0} {
			if found, parts, err := Follow(id, block, strings.Split(path, "/")); err != nil || parts != want || found.Defined() != (want > 0) {
				t.Errorf("%s in %s gives %s after %d parts, %v", path, id, found, parts, err)
			}
		}
	}
}

func TestHostileBlocks(t *testing.T) {
	for codec, blocks := range map[uint64][]string{
		cid.DagCBOR: {
			"", "\x01\x01", "\x9f\xff", "\xa1\x01\x01", "\xd8\x2a\x01", "\xd8\x2a\x40", "\xd8\x2a\x42\x00\x01",
			"\x9b\xff\xff\xff\xff\xff\xff\xff\xff", "\x5b\xff\xff\xff\xff\xff\xff\xff\xff",
			strings.Repeat("\x81", maxNesting+1) + "\x01", strings.Repeat("\xc1", 1<<21) + "\x01",
			"\xd8\x2a\x58\xce\x00\x01\x55\x00\xc8\x01" + strings.Repeat("x", 200),
		},
		cid.DagJSON: {
			"", "1 1", "[", `{"/": "text"}`, `{"/": "z` + strings.Repeat("2", 1<<21) + `"}`,
			strings.Repeat("[", maxNesting+1) + "1" + strings.Repeat("]", maxNesting+1),
		},
		cid.DagProtobuf: {"\xff\xff"},
		cid.GitRaw:      {"blob 0\x00"},
	} {
		for _, block := range blocks {
			if _, err := Links(under(codec), []byte(block)); fault.Of(err) != fault.Invalid {
				t.Errorf("%.40q of codec %#x gives %v", block, codec, err)
			}
		}
	}
}

// FuzzLinks holds the scanners to go-ipld-prime on every block that it would write.
func FuzzLinks(f *testing.F) {
	f.Add([]byte(document))
	f.Add(asCBOR(f, document))
	f.Fuzz(func(t *testing.T, block []byte) {
		agree := func(codec uint64, decode ipld.Decoder, encode ipld.Encoder) {
			_, _ = Links(under(codec), block)
			n, err := ipld.Decode(block, decode)
			if err != nil {
				return
			}
			var written bytes.Buffer
			want, err := traversal.SelectLinks(n)
			if err != nil || encode(n, &written) != nil || slices.ContainsFunc(want, func(l datamodel.Link) bool { return len(l.Binary()) > MaxCIDLength }) {
				return
			}
			got, err := Links(under(codec), written.Bytes())
			if err != nil || len(got) != len(want) || slices.ContainsFunc(want, func(l datamodel.Link) bool {
				return !slices.ContainsFunc(got, func(id cid.Cid) bool { return id.KeyString() == l.Binary() })
			}) {
				t.Fatalf("%q has the links %v, and gives %v, %v", written.Bytes(), want, got, err)
			}
		}
		agree(cid.DagCBOR, dagcbor.Decode, dagcbor.Encode)
		agree(cid.DagJSON, dagjson.Decode, dagjson.Encode)
	})
}
