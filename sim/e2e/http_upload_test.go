package e2e

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/keys"
	"github.com/surety-store/surety/internal/wire"
	"github.com/surety-store/surety/sim/internal/proc"
)

// turnstile is a proxy that counts what uploaders send, and loses what is past a limit.
type turnstile struct {
	url         string
	to          atomic.Pointer[string]
	sent, limit atomic.Int64
}

func newTurnstile(t *testing.T) *turnstile {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	ok(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	p := &turnstile{url: "http://" + listener.Addr().String()}
	p.limit.Store(math.MaxInt64)
	go func() {
		for {
			in, err := listener.Accept()
			if err != nil {
				return
			}
			go p.carry(in)
		}
	}()
	return p
}

func (p *turnstile) leadTo(g *gateway) { p.to.Store(new(strings.TrimPrefix(g.url, "http://"))) }

func (p *turnstile) carry(in net.Conn) {
	defer in.Close()
	to := p.to.Load()
	if to == nil {
		return
	}
	out, err := net.Dial("tcp", *to)
	if err != nil {
		return
	}
	defer out.Close()
	go func() {
		_, _ = io.Copy(in, out)
		_ = in.Close()
	}()
	for buf := make([]byte, 32<<10); err == nil; {
		var n int
		if n, err = in.Read(buf); p.sent.Load() < p.limit.Load() {
			p.sent.Add(int64(n))
			_, _ = out.Write(buf[:n])
		}
	}
}

// uploadLab is two providers, of which the cheap one lies behind a turnstile,
// and a member's account on its node and in a home with no channel.
type uploadLab struct {
	dear, cheap  *gateway
	gate         *turnstile
	member, user *proc.Node
}

func TestHTTPUpload(t *testing.T) {
	t.Parallel()
	l := &uploadLab{dear: newGateway(t), gate: newTurnstile(t), member: newNode(t)}
	l.cheap = newGateway(t, "--gateway-url", l.gate.url)
	l.gate.leadTo(l.cheap)
	must(t, l.dear.Node, "channel", "create", "lab")
	ok(t, l.dear.Admit(t.Context(), l.cheap.Node, "provider"))
	ok(t, l.dear.Admit(t.Context(), l.member, "member"))
	must(t, l.dear.Node, "rates", "upload", "3")
	l.user = &proc.Node{Binary: binary, Home: filepath.Join(tempDir(t), "home")}
	if o := l.user.Run(t.Context(), strings.NewReader(contentOf(t, filepath.Join(l.member.Home, "keys", "phrase"))), "init", "--restore"); o.Code != 0 {
		t.Fatal(o.Stderr)
	}

	t.Run("resumes at the cheapest", l.resumes)
	t.Run("inputs", l.inputs)
	t.Run("tokens", l.tokens)
	t.Run("signed", l.signed)
	t.Run("mismatch", l.mismatch)
	t.Run("parts", l.parts)
	t.Run("wrong parts", l.wrongParts)
	t.Run("parts of a CAR file", l.partsOfCAR)
	t.Run("no holder", l.throughNoHolder)
	t.Run("blacklist", l.blacklist)
	t.Run("the channel's blacklist", l.channelList)
	t.Run("renewal", l.renewal)
	t.Run("one holder", l.oneHolder)
}

func (l *uploadLab) put(args ...string) []string {
	return append([]string{"put", "--via", l.dear.url}, args...)
}

func (l *uploadLab) commit(t *testing.T, args ...string) client.Ticket {
	t.Helper()
	return result[client.Ticket](t, l.user, l.put(append(args, "--commit-only")...)...)
}

func (l *uploadLab) credit(t *testing.T) client.Credit {
	t.Helper()
	return result[client.Credit](t, l.member, "credit")
}

func (g *gateway) partial() int64 { return bytesUnder(filepath.Join(g.Home, "tmp")) }

func (g *gateway) uploadURL(ticket client.Ticket) string { return g.url + "/upload/" + ticket.CID }

// startUpload sends a PUT. The function that it returns waits for the reply.
func startUpload(t *testing.T, url, token string, body io.Reader, headers ...string) func() reply {
	t.Helper()
	r, err := http.NewRequestWithContext(t.Context(), http.MethodPut, url, body)
	ok(t, err)
	for _, header := range append(headers, "Authorization: Bearer "+token) {
		key, value, _ := strings.Cut(header, ": ")
		r.Header.Add(key, value)
	}
	var resp *http.Response
	done := make(chan error, 1)
	go func() {
		resp, err = web.Do(r)
		done <- err
	}()
	return func() reply {
		t.Helper()
		err := <-done
		return replyOf(t, resp, err)
	}
}

func replyOf(t *testing.T, resp *http.Response, err error) reply {
	t.Helper()
	ok(t, err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	ok(t, err)
	return reply{resp, t, string(text)}
}

func upload(t *testing.T, url, token, body string, headers ...string) reply {
	t.Helper()
	return startUpload(t, url, token, strings.NewReader(body), headers...)()
}

// stalled gives some bytes, and then none until the test ends.
func stalled(t *testing.T, start string) io.Reader {
	rest, w := io.Pipe()
	t.Cleanup(func() { _ = w.Close() })
	return io.MultiReader(strings.NewReader(start), rest)
}

func (l *uploadLab) resumes(t *testing.T) {
	const size = 20_000_000 + 4*mib // so that it has pages
	path := newFile(t, 1, size)
	quote := result[client.Quote](t, l.user, l.put(path, "--dry-run")...)
	before := l.credit(t).Balance
	if quote.Rate != 1 || quote.Balance != before {
		t.Errorf("the quote is %+v, for a balance of %d", quote, before)
	}

	l.gate.limit.Store(size/2 + mib)
	first := l.user.Command(t.Context(), l.put(path)...)
	ok(t, first.Start())
	eventually(t, "half of it reaches the cheapest holder", func() bool { return l.cheap.partial() >= size/2 })
	ok(t, first.Process.Kill())
	_ = first.Wait()
	l.gate.to.Store(nil)
	l.cheap.Kill()
	l.cheap.start(t)
	l.gate.leadTo(l.cheap)
	if used := result[client.Status](t, l.cheap.Node, "status").Used; used < size/2 {
		t.Errorf("after a restart, the store counts %d bytes", used)
	}

	l.gate.sent.Store(0)
	l.gate.limit.Store(math.MaxInt64)
	file := result[client.File](t, l.user, l.put(path)...)
	if sent := l.gate.sent.Load(); sent < size/3 || sent > size/2+mib/16 {
		t.Errorf("the second put sent %d of %d bytes", sent, size)
	}
	if local := result[client.File](t, l.user, "put", "--local", path); file.URI != local.URI || file.CID != local.CID || len(file.Holders) != 2 {
		t.Errorf("put --via gave %+v, and put %+v", file, local)
	}
	getsBack(t, l.member, file.URI, path)

	// The bytes from before the restart count too, and the second commitment cost only its transaction.
	fee, after := quote.Fee, l.credit(t)
	if paid, want := before-after.Balance, fee.Total+fee.Transaction-fee.Bandwidth+size; paid != want {
		t.Errorf("it cost %d, want %d: %+v", paid, want, after.Statement)
	}
	if again := result[client.File](t, l.user, l.put(path)...); !slices.Equal(again.Holders, file.Holders) || l.credit(t).Balance != after.Balance {
		t.Errorf("putting it again gave %+v, or was not free", again)
	}
}

func (l *uploadLab) inputs(t *testing.T) {
	dir := folderOf(t, "a/b.txt", "b", "empty", "", "large", contentOf(t, newFile(t, 2, mib+1)))
	tree := result[client.File](t, l.user, l.put(dir)...)
	if local := result[client.File](t, l.user, "put", "--local", dir); tree.URI != local.URI || !tree.Dir || len(tree.Holders) != 2 {
		t.Errorf("put --via gave %+v, and put %+v", tree, local)
	}
	getsBack(t, l.member, tree.URI, dir)
	for _, content := range []string{"", "from stdin"} {
		o := l.user.Run(t.Context(), strings.NewReader(content), l.put("-", "--name", "in")...)
		if want := "sha1://" + sha1Of(content) + "/in\n"; o.Stdout != want {
			t.Errorf("put - gave %+v, want %q", o, want)
		}
	}
	fails(t, l.user, 5, "cap of 1 is below", l.put(newFile(t, 3, 100), "--cap", "1")...)
	fails(t, l.user, 3, "no bag named", l.put(dir, "--bag", "none")...)
	fails(t, l.user, 2, "not the URL", "put", dir, "--via", "lab.example.org")
	fails(t, newHome(t), 5, "no member", l.put(dir)...)
}

func (l *uploadLab) tokens(t *testing.T) {
	path := newFile(t, 4, 2*mib)
	content := contentOf(t, path)

	other := newGateway(t)
	must(t, other.Node, "channel", "create", "other")
	foreign := result[client.Ticket](t, other.Node, "put", path, "--via", other.url, "--commit-only")
	remote, err := client.OpenRemote(" '"+strings.ToUpper(l.dear.url)+"/' ", l.user.Home)
	ok(t, err)
	defer remote.Close()
	reading, err := remote.Token(t.Context(), 0)
	ok(t, err)

	replaced := l.commit(t, path)
	url := l.cheap.uploadURL(replaced)
	ended := startUpload(t, url, replaced.Token, stalled(t, content[:mib]))
	eventually(t, "the upload begins", func() bool { return l.cheap.partial() == mib })
	expired := l.commit(t, path, "--expires", "2s")
	ended().is(401).mentions("replaced")
	startUpload(t, url, expired.Token, stalled(t, content[mib:mib+1]), "Upload-Offset: "+strconv.Itoa(mib))().is(401).mentions("expired")

	ask(t, l.dear.url+"/sha1/"+sha1Of(""), "Authorization: Bearer \""+reading.Token+"\"").is(200)

	forged, _ := bond.ParseToken(expired.Token)
	forged.Secret[0]++
	for _, token := range []string{expired.Token, replaced.Token, forged.Text(), foreign.Token, reading.Token, ""} {
		startUpload(t, url, token, stalled(t, "x"))().is(401, "Www-Authenticate: Bearer")
		ask(t, "HEAD "+url, "Authorization: Bearer "+token).is(401, "Upload-Offset: ")
	}

	renewed := l.commit(t, path)
	if renewed.Offset < mib || renewed.URL != l.gate.url+"/upload/"+renewed.CID {
		t.Errorf("the renewal gave %+v", renewed)
	}
	ask(t, "PUT "+url, "Authorization: Bearer "+renewed.Token, "Host: site.localhost").is(405)
	fails(t, l.user, 3, "join --recover", "rm", renewed.CID)
	must(t, l.member, "rm", renewed.CID)
	eventually(t, "the part goes with its commitment", func() bool { return l.cheap.partial() == 0 })
}

func (l *uploadLab) signed(t *testing.T) {
	phrase, err := keys.ParsePhrase(contentOf(t, filepath.Join(l.user.Home, "keys", "phrase")))
	ok(t, err)
	var all wire.Ledgers
	ok(t, json.Unmarshal([]byte(ask(t, l.dear.url+"/ledger").is(200).body), &all))
	at, key := all.Channels[0], phrase.Account()
	post := func(route string, body []byte) reply {
		resp, err := web.Post(l.dear.url+"/ledger/"+at.ID.String()+"/"+route, "", bytes.NewReader(body))
		return replyOf(t, resp, err)
	}
	object, err := cas.Describe(t.Context(), strings.NewReader("signed"), nil)
	ok(t, err)
	post("quote", wire.QuoteRequest{Time: all.Now, Item: bond.Item{Object: object}}.Sign(at.ID, key)).is(200).mentions(l.gate.url)
	post("quote", wire.QuoteRequest{Time: all.Now - 61_000, Item: bond.Item{Object: object}}.Sign(at.ID, key)).is(403).mentions("sign it again")
	post("quote", make([]byte, 16<<10+1)).is(413)
	post("transactions", bond.Sign(at.ID, key, bond.Ready{}, at.Time, at.Height).Bytes()).is(403).mentions("only commitments and tokens")
	post("transactions", bond.Sign(bond.ChannelID{}, key, bond.SetToken{}, at.Time, at.Height).Bytes()).is(400)
	stranger := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	post("transactions", bond.Sign(at.ID, stranger, bond.SetToken{}, at.Time, at.Height).Bytes()).is(403).mentions("no member")
	post("transactions", bond.Sign(at.ID, key, bond.Commit{Bag: 999, Items: []bond.Item{{Object: object}}}, at.Time, at.Height).Bytes()).is(404).mentions(`"kind":"not-found"`)
}

func (l *uploadLab) carOf(t *testing.T, dir string) string {
	t.Helper()
	path := filepath.Join(tempDir(t), "upload.car")
	must(t, l.user, "get", "--car", result[client.File](t, l.user, "put", "--local", dir).URI, "-o", path)
	return contentOf(t, path)
}

func (l *uploadLab) mismatch(t *testing.T) {
	path := newFile(t, 5, 1000)
	content, dir := contentOf(t, path), folderOf(t, "a", "mismatch")
	car := l.carOf(t, dir)
	for _, c := range []struct {
		path string
		body io.Reader
	}{
		{path, strings.NewReader(strings.Repeat("x", 1000))},
		{path, stalled(t, content+"x")},
		{dir, strings.NewReader(strings.Replace(car, "mismatch", "MISMATCH", 1))},
		{dir, strings.NewReader(l.carOf(t, folderOf(t, "a", "another")))},
	} {
		ticket := l.commit(t, c.path)
		paid := ticket.Quote.Balance - ticket.Quote.Fee.Total
		upload(t, ticket.URL, ticket.Token, strings.Repeat("x", 10_000)).is(413).mentions("the commitment stands")
		startUpload(t, l.cheap.uploadURL(ticket), ticket.Token, c.body)().is(422).mentions("no refund")
		upload(t, ticket.URL, ticket.Token, content).is(401)
		if after := l.credit(t); after.Balance != paid || l.cheap.partial() != 0 {
			t.Errorf("a mismatch left a balance of %d, want %d, and %d bytes", after.Balance, paid, l.cheap.partial())
		}
	}
}

func (l *uploadLab) parts(t *testing.T) {
	const size = 3*mib + 5
	path := newFile(t, 6, size)
	content, ticket := contentOf(t, path), l.commit(t, path)
	url, token := l.dear.uploadURL(ticket), ticket.Token
	from := func(start, end int) reply {
		return upload(t, url, token, content[start:end], fmt.Sprintf("Content-Range: bytes %d-%d/%d", start, end-1, size))
	}
	upload(t, url, token, content[:100]).is(400, "Upload-Offset: 0").mentions("the commitment stands")
	startUpload(t, url, token, io.MultiReader(strings.NewReader(content[:100])))().is(400, "Upload-Offset: 100").mentions("kept")
	from(200, 300).is(416, "Upload-Offset: 100")
	from(50, 300).is(202, "Upload-Offset: 300")
	displaced := startUpload(t, url, token, stalled(t, content[300:mib]), "Upload-Offset: 300")
	eventually(t, "the part comes", func() bool { return l.dear.partial() == mib })
	from(mib, mib+7).is(202)
	displaced().is(409)
	ask(t, "HEAD "+url, "Authorization: bearer  \""+token+"\"").is(200, "Upload-Offset: "+strconv.Itoa(mib+7))

	// The client goes on at the dearer holder, which has a part.
	remote, err := client.OpenRemote(l.gate.url, l.user.Home)
	ok(t, err)
	defer remote.Close()
	l.gate.sent.Store(0)
	file, err := remote.Send(t.Context(), ticket, client.Input{Path: path}, client.PutOptions{})
	if ok(t, err); file.SHA1 != sha1Of(content) || len(file.Holders) != 2 || l.gate.sent.Load() > mib {
		t.Errorf("Send gave %+v, and %d bytes to the other holder", file, l.gate.sent.Load())
	}
	// At a rate of 3, that is more than was paid in advance.
	statement := l.credit(t).Statement
	if last := statement[len(statement)-1]; last.Occasion != "settlement" || last.Bytes != size+50 || last.Paid != 3*last.Bytes-ticket.Quote.Fee.Bandwidth {
		t.Errorf("the settlement is %+v", last)
	}
}

func (l *uploadLab) wrongParts(t *testing.T) {
	path := newFile(t, 11, 100_000)
	content, ticket := contentOf(t, path), l.commit(t, path)
	wrongStart := func() {
		upload(t, ticket.URL, ticket.Token, content[:500]+"older", "Upload-Offset: 0").is(202)
	}
	rest := func() reply { return upload(t, ticket.URL, ticket.Token, content[505:], "Upload-Offset: 505") }
	wrongStart()
	rest().is(503, "Upload-Offset: 0").mentions("from the start")
	wrongStart()
	rest().is(422).mentions("no refund")

	ticket = l.commit(t, path)
	for range 5 {
		upload(t, ticket.URL, ticket.Token, content[:99_999], "Upload-Offset: 0").is(202)
	}
	upload(t, ticket.URL, ticket.Token, "x", "Upload-Offset: 0").is(403).mentions("put it anew")
	must(t, l.member, "rm", ticket.CID)

	// The client starts over by itself, also if an earlier token has been excused.
	ticket = l.commit(t, path)
	wrongStart()
	rest().is(503)
	wrongStart()
	if file := result[client.File](t, l.user, l.put(path)...); file.SHA1 != sha1Of(content) {
		t.Errorf("put onto a wrong part gave %+v", file)
	}
}

func (l *uploadLab) partsOfCAR(t *testing.T) {
	dir := folderOf(t, "a", contentOf(t, newFile(t, 12, 2000)))
	car, ticket := l.carOf(t, dir), l.commit(t, dir)
	url, token := ticket.URL, ticket.Token
	upload(t, url, token, "").is(400, "Upload-Offset: 0")
	upload(t, url, token, "\x02no CAR file").is(400, "Upload-Offset: 0").mentions("the commitment stands")
	upload(t, url, token, car[:20]).is(400, "Upload-Offset: 20").mentions("kept")
	const lastSection = 2 + 36 + 2000 // its length, CID and block
	upload(t, url, token, car[:len(car)-lastSection], "Upload-Offset: 0").is(202)
	upload(t, url, token, car[:1000], "Content-Range: bytes 0-999/*").is(202, "Upload-Offset: 1000")
	upload(t, url, token, car[1000:], "Upload-Offset: 1000").is(200)

	// The part of a longer CAR file seems to lack its end, whatever the client adds.
	dir = folderOf(t, "a", "shorter")
	ticket = l.commit(t, dir)
	upload(t, ticket.URL, ticket.Token, car[:1000]).is(400).mentions("kept")
	must(t, l.user, l.put(dir)...)
}

func (l *uploadLab) channelList(t *testing.T) {
	const content = "on the channel's list"
	known, unknown := folderOf(t, "known", content), folderOf(t, "unknown", content)
	must(t, l.user, l.put(known)...)
	must(t, l.dear.Node, "blacklist", "add", "--channel-wide", sha1Of(content))
	before := l.credit(t).Balance
	fails(t, l.user, 5, "channel's blacklist", l.put(known)...)
	if after := l.credit(t).Balance; after != before {
		t.Errorf("a tree that is known to be listed cost %d", before-after)
	}
	o := l.user.Run(t.Context(), nil, l.put(unknown)...)
	if o.Code != 5 || !strings.Contains(o.Stderr, "paid") || !strings.Contains(o.Stderr, "surety rm") || strings.Contains(o.Stderr, "trying") {
		t.Errorf("an unknown tree gave %+v", o)
	}
	// The cheap provider now knows the tree, and refuses it unread.
	ticket := l.commit(t, unknown)
	upload(t, ticket.URL, ticket.Token, "").is(451, "Upload-Blacklist: channel").mentions("no provider")
}

func (l *uploadLab) throughNoHolder(t *testing.T) {
	bag, liaison := result[client.Bag](t, l.member, "bag", "create", "single", "--replicas", "1"), l.dear
	if bag.Holders[0] == liaison.ID {
		liaison = l.cheap
	}
	path := newFile(t, 7, 1000)
	ticket := l.commit(t, path, "--bag", "single")
	var file client.File
	r := upload(t, liaison.uploadURL(ticket), ticket.Token, contentOf(t, path)).is(200)
	if ok(t, json.Unmarshal([]byte(r.body), &file)); !slices.Equal(file.Holders, bag.Holders) {
		t.Errorf("its holders are %v, want %v", file.Holders, bag.Holders)
	}
	r.mentions("only one holder")
}

func (l *uploadLab) blacklist(t *testing.T) {
	path := newFile(t, 8, 1000)
	ticket := l.commit(t, path)
	must(t, l.cheap.Node, "blacklist", "add", ticket.SHA1)
	upload(t, l.cheap.uploadURL(ticket), ticket.Token, contentOf(t, path)).is(451)
	if file := result[client.File](t, l.user, l.put(path)...); !slices.Equal(file.Holders, []string{l.dear.ID}) {
		t.Errorf("its holders are %v", file.Holders)
	}
	// A file in a tree shows only once it has come.
	dir := folderOf(t, "listed", contentOf(t, path))
	if o := l.user.Run(t.Context(), nil, l.put(dir)...); o.Code != 0 || !strings.Contains(o.Stderr, "blacklist") {
		t.Errorf("a tree with that file gave %+v", o)
	}
	eventually(t, "no part is left", func() bool { return l.cheap.partial() == 0 })
}

func (l *uploadLab) renewal(t *testing.T) {
	path := newFile(t, 9, 1000)
	first := l.commit(t, path).Quote
	for _, g := range []*gateway{l.dear, l.cheap} {
		must(t, g.Node, "rates", "propose", "disk", "5")
	}
	second := l.commit(t, path).Quote
	if more := second.Balance - l.credit(t).Balance; second.Fee.Disk != 5*first.Fee.Disk || more != 4*first.Fee.Disk+first.Fee.Transaction {
		t.Errorf("the renewal cost %d: %+v, and before %+v", more, second, first)
	}
}

func (l *uploadLab) oneHolder(t *testing.T) {
	l.gate.to.Store(nil)
	ok(t, l.cheap.Stop())
	if o := l.user.Run(t.Context(), nil, l.put(newFile(t, 10, 1000))...); o.Code != 0 || !strings.Contains(o.Stderr, "warning: only one holder") {
		t.Errorf("with the cheapest holder down: %+v", o)
	}
}
