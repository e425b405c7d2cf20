package cas

import (
	"bytes"
	"errors"
	"testing"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/unixfs"
	"github.com/surety-store/surety/internal/codec/codectest"
	"github.com/surety-store/surety/internal/fault"
)

const emptyFolder = "bafybeiczsscdsbs7ffqz55asqdf3smv6klcw3gofszvwlyarci47bgf354"

func FuzzParseName(f *testing.F) {
	f.Add("sha1://f728d5bf1118a8c6e2dfee7c99efb0256246d1d3/a%20b?manifest=f728d5bf1118a8c6e2dfee7c99efb0256246d1d3")
	f.Add(" '/ipfs/" + emptyFolder + "/a/b' ")
	f.Fuzz(func(t *testing.T, typed string) {
		if n, err := ParseName(typed); err == nil {
			if again, err := ParseName(n.String()); err == nil && (again.CID != n.CID || again.SHA1 != n.SHA1) {
				t.Fatalf("%q gives %s, and that %s", typed, n, again)
			}
		}
	})
}

func FuzzBlock(f *testing.F) {
	id := cid.MustParse(emptyFolder)
	link := append([]byte{0x12, 0x2b, 0x0a, 0x24}, append(id.Bytes(), 0x12, 0x01, 'a', 0x18, 0x04)...)
	f.Add(append(bytes.Clone(link), 0x0a, 0x02, 0x08, 0x01))
	f.Add([]byte{0x0a, 0x07, 0x08, 0x02, 0x12, 0x01, 'x', 0x18, 0x01})
	f.Fuzz(func(t *testing.T, block []byte) {
		n, err := unixfs.Decode(id, block)
		if err != nil || n.Kind != unixfs.Folder {
			return
		}
		for _, l := range n.Links {
			if l.Name == "" || l.Name == ".." || bytes.ContainsAny([]byte(l.Name), "/\x00") {
				t.Fatalf("a folder may hold %q", l.Name)
			}
		}
	})
}

func FuzzRecords(f *testing.F) {
	id := cid.MustParse(emptyFolder)
	whole := sheet{Root: &rootRecord{Object: Object{CID: id}}, Rows: []row{{CID: wireCID{id}, Value: []byte{1}}}}
	codectest.Fuzz(f,
		codectest.Of(whole, nil),
		codectest.Of(location{File: wireCID{id}, Length: 1}, nil),
		codectest.Of(whole.encode(), func(t *testing.T, framed []byte) {
			for _, err := range readSheets(bytes.NewReader(framed)) {
				if err != nil && !errors.Is(err, errTorn) {
					t.Fatalf("%x gives %v", framed, err)
				}
			}
		}),
	)
}

func FuzzCAR(f *testing.F) {
	dag := blocks{}
	v1 := dag.car(dag.document(cid.DagCBOR, dag.folder(dag.raw([]byte("x")).named("a")).named("b")))
	f.Add(v1)
	f.Add(asVersion2(v1))
	f.Fuzz(func(t *testing.T, file []byte) {
		c, err := scanCAR(t.Context(), bytes.NewReader(file), bytes.NewReader(file), cid.Undef)
		if err == nil {
			_, err = c.survey(t.Context())
		}
		if kind := fault.Of(err); err != nil && kind != fault.Invalid && kind != fault.Corrupt {
			t.Fatalf("%x gives %v", file, err)
		}
	})
}
