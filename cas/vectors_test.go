package cas

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"strconv"
	"testing"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/unixfs"
)

// The CIDs in this file are those that Kubo 0.43.1 gives, and the manifests kachery's.

func TestFileNames(t *testing.T) {
	s := newStore(t)
	for _, c := range []struct {
		size      int64
		sha1, cid string
	}{
		{0, "da39a3ee5e6b4b0d3255bfef95601890afd80709", "bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku"},
		{1, "5ba93c9db0cff93f52b521d7420e43f6eda2784f", "bafkreidogqfzz75tpkmjzjke425xqcrmpcib2p5tg44hnbirumdbpl5adu"},
		{1048575, "36df010095f6ce6255efb0845c915b992d257a02", "bafkreielkxdkfu2eicjkgfuykayoada6n6dar2xzclejnxxhyn2niqhnce"},
		{1048576, "c2fc4cb20f1301a6b0dd211c19e69a13925dbe40", "bafkreidddocae7lltzjlkooe5a3tmiwsgazn7logjvqk7bzttsidpzhxne"},
		{1048577, "ffbc30b06f6bd51da52f9640804c9d0c4f6e2af2", "bafybeidjogjfwuhbzwopgd4bn3skcf5m6oz72xshywcndzxgqb623nfclu"},
		{20000000, "c958d91757eb1891055f1690ec49121121c03841", "bafybeifjgnws7m5gjkpheowa4eedk4pclrmzhyvosmhsoofdgdeghtuw3a"},
		{45000000, "8e12edcc069e037537287d2aae72d2dae90e3dec", "bafybeifj2lo25p5in4fwtvgrsyhmnhffkoiqzpnxlogygif6omsvss6y2e"},
		{1073741824, "e725338708d1ba48048f65b3fb38798461bdbf27", "bafybeicwzrjcl3bf6vaai6cmvhdkgwnyezzlwmdqp3fnu33im55ssch6ve"},
		{1073741825, "d4c3a0c891c3be060c54221b20e1b5c5d7cd20c8", "bafybeicvbrlogmtthu7pz4o64c7yzm4v6dtshggbqsldxcm4fi2ftbxazu"},
	} {
		if c.size >= 1<<30 { // spare the disk
			h := must(hashStream(t.Context(), patterned(c.size), &meter{}))
			root := must(unixfs.BuildFile(h.leaves, func(cid.Cid, []byte) error { return nil }))
			equal(t, "CID", root.CID.String(), c.cid)
			equal(t, "SHA-1", h.SHA1.String(), c.sha1)
			continue
		}
		data := must(io.ReadAll(patterned(c.size)))
		o := putPath(t, s, writeFile(t, data), mine)
		equal(t, "CID", o.CID.String(), c.cid)
		equal(t, "SHA-1", o.SHA1.String(), c.sha1)
		equal(t, "size", o.Size, c.size)
		path := must(s.Path(t.Context(), placeOf(s, o)))
		equal(t, "path", path, s.path("sha1", c.sha1[:2], c.sha1[2:4], c.sha1[4:6], c.sha1))
		equal(t, "write permission", must(os.Stat(path)).Mode()&0o222, 0)
		wantFile(t, path, data)
		equal(t, "the same from a stream", putBytes(t, s, data, mine), o)
		check(s.Release(o.CID, mine))
	}
	wantEmpty(t, s)
}

func TestManifests(t *testing.T) {
	s := newStore(t)
	for _, c := range []struct {
		size           int64
		sha1, manifest string
	}{
		{0, "da39a3ee5e6b4b0d3255bfef95601890afd80709", ""},
		{1, "5ba93c9db0cff93f52b521d7420e43f6eda2784f", ""},
		{4000000, "c9162998cfe739c3d4308a81f26c1028a1770359", ""},
		{4000001, "cd2474fa7e2e6c90fd76d0837fc01cf6015d60b7", ""},
		{20000000, "c958d91757eb1891055f1690ec49121121c03841", ""},
		{20000001, "445bc771805d84a7dcffffaede1b8faeb516d9ca", "a0d7e88b8b467db6af0a91ce4964514c000f04a5"},
		{40000000, "706c272974b7562766d39d4766fada1002e55682", "63c40fa83e576e283e5c57472c98ca7a1f4d3209"},
		{45000000, "8e12edcc069e037537287d2aae72d2dae90e3dec", "1b6c18a87eadc48ba2ca14b00b0bf7555b917189"},
	} {
		o := must(s.PutStream(t.Context(), patterned(c.size), PutOptions{Hold: mine}))
		equal(t, "SHA-1", o.SHA1.String(), c.sha1)
		equal(t, "manifest", o.Manifest.String(), cmp.Or(c.manifest, SHA1{}.String()))
		if c.manifest != "" {
			p := must(s.Locate(Name{SHA1: o.Manifest}, "lab"))
			equal(t, "its text", sha1Of(must(os.ReadFile(must(s.Path(t.Context(), p))))), o.Manifest)
		}
	}
}

func numberedFiles(n int) tree {
	files := tree{}
	for i := range n {
		files[fmt.Sprintf("file-%05d.txt", i)] = strconv.Itoa(i)
	}
	return files
}

func TestTreeNames(t *testing.T) {
	s := newStore(t)
	for want, entries := range map[string]tree{
		"bafybeiczsscdsbs7ffqz55asqdf3smv6klcw3gofszvwlyarci47bgf354": {},
		"bafybeicdf2luc5cwvf7zqvj3bvjasodbliyczbajn5ie2ddjlh6vksb4im": {
			"a.txt": "alpha\n", ".hidden": "h", "empty.bin": "", "sub/b c#?%20.txt": "b", "sub/deep/none": aFolder,
			"caf\u00e9": "nfc", "cafe\u0301": "nfd", "link": "-> a.txt", "dangling": "-> ../nowhere",
		},
		"bafybeidlecd2q5hh3jiqlc6hnnrarklkgkj3pgkrlpcx5w4ohevjeejbb4": numberedFiles(6000),
	} {
		o := putPath(t, s, writeTree(t, entries), mine)
		equal(t, "URI", o.URI("ignored"), "ipfs://"+want)
		wantTree(t, exported(t, s, placeOf(s, o)), entries)
	}
}
