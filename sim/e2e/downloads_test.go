package e2e

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
)

// shop is a provider that holds a file, and a member that pays to read it. Each has a gateway.
type shop struct {
	provider, member *gateway
	file             client.File
	route            string
}

func TestDownloads(t *testing.T) {
	t.Parallel()
	s := &shop{provider: newGateway(t), member: newGateway(t)}
	must(t, s.provider.Node, "channel", "create", "lab")
	must(t, s.provider.Node, "channel", "set", "public-reads", "true")
	ok(t, s.provider.Admit(t.Context(), s.member.Node, "member"))
	s.file = result[client.File](t, s.provider.Node, "put", newFile(t, 1, mib)) // one block, so every protocol counts the same
	s.route = "/sha1/" + s.file.SHA1
	if t.Run("bills", s.bills) {
		t.Run("tokens", s.tokens)
	}
}

func (s *shop) bearer(t *testing.T, flags ...string) string {
	return "Authorization: Bearer " + result[client.Token](t, s.member.Node, append([]string{"token"}, flags...)...).Token
}

func (s *shop) credit(t *testing.T) uint64 {
	return memberOf(t, s.provider.Node, s.member.Node).Credit
}

func (s *shop) bills(t *testing.T) {
	provider, member, bearer := s.provider.Node, s.member.Node, s.bearer(t)
	must(t, provider, "rates", "propose", "allowance", "1.5MiB")
	must(t, provider, "rates", "propose", "download", "2")
	must(t, member, "bond", "post", fmt.Sprint(s.credit(t)))
	link := result[client.Link](t, member, "link", s.file.URI)

	s.credit(t) // which has the provider catch up
	awaitLongDay()

	// One allowance serves every protocol, and takes no credit.
	must(t, member, "cat", s.file.URI)
	ask(t, s.provider.url+s.route, bearer).is(402, uncached).mentions(fmt.Sprintf("lacks %d credit", mib))
	ask(t, s.provider.url+link.Path, "Range: bytes=-524288").is(206)
	ask(t, s.provider.url+link.Path, "Range: bytes=0-9").is(402).mentions("lacks 20 credit")
	ask(t, s.provider.url+"/ipfs/"+s.file.CID+"?format=car", bearer).is(402)
	ask(t, s.provider.url+"/ipfs/"+s.file.CID+"?format=tar", bearer).is(402)
	ask(t, "HEAD "+s.provider.url+s.route, bearer).is(200)
	ask(t, s.provider.url+s.route).is(200)
	for _, command := range []string{"get", "cat"} {
		fails(t, member, 5, fmt.Sprintf("lacks %d credit", 2*mib), command, s.file.URI)
		fails(t, member, 5, fmt.Sprintf("%d bytes, which cost at most %d credit at 2 a byte; this account has 0 credit", mib, 2*mib), command, s.file.URI)
	}
	ask(t, s.member.url+s.route).is(503).mentions("log")
	if !strings.Contains(member.Log(), "the account lacks") {
		t.Error("the log of the member's gateway does not say why it was refused")
	}

	must(t, provider, "credit", "issue", member.ID, "1e9")
	must(t, member, "credit", "cap", "1000")
	s.credit(t)
	ask(t, s.provider.url+s.route, bearer, "Range: bytes=0-599").is(402).mentions("cap is 200 too low")
	fails(t, member, 5, "credit cap", "get", s.file.URI)
	must(t, member, "credit", "cap", "1e9")

	// Whether or not its bill comes before the stop, each download is paid for once.
	ask(t, s.provider.url+s.route, bearer).is(200)
	ok(t, provider.Stop())
	s.provider.start(t)
	eventually(t, "the first bill", func() bool { return s.credit(t) == 1e9-2*mib })
	provider.Kill()
	files, err := filepath.Glob(filepath.Join(provider.Home, "channels", "*", "meter"))
	ok(t, err)
	ok(t, os.Truncate(files[0], 20))
	s.provider.start(t)
	ask(t, s.provider.url+s.route, bearer, "Range: bytes=0-4").is(206)
	eventually(t, "the second bill", func() bool { return s.credit(t) != 1e9-2*mib })
	if got := s.credit(t); got != 1e9-2*mib-10 {
		t.Errorf("the member has paid %d", 1e9-got)
	}
}

func (s *shop) tokens(t *testing.T) {
	g, old := s.provider, s.bearer(t, "--via", s.provider.url)
	large := "/sha1/" + result[client.File](t, g.Node, "put", newFile(t, 2, 24*mib)).SHA1 // more than sockets hold
	begun := begin(t, g.url+large, old)
	bearer := s.bearer(t)
	ask(t, "HEAD "+g.url+s.route, bearer).is(200)
	ask(t, g.url+s.route, old).is(401, "Www-Authenticate: Bearer").mentions("replaced")
	if n, err := io.Copy(io.Discard, begun.Body); begun.StatusCode != 200 || err == nil {
		t.Errorf("a replaced token gave %s and %d bytes: %v", begun.Status, n, err)
	}

	genuine, _ := bond.ParseToken(strings.TrimPrefix(bearer, "Authorization: Bearer "))
	ask(t, g.url+s.route, "Authorization: Bearer "+bond.NewToken(genuine.Account).Text()).is(401)
	ask(t, g.url+s.route, bearer[:len(bearer)-1]).is(401).mentions("copied whole")
	must(t, s.member.Node, "token", "--end")
	ask(t, s.member.url+s.route, bearer).is(401).mentions("ended")

	brief := s.bearer(t, "--expires", "1s")
	eventually(t, "the token expires", func() bool { return ask(t, "HEAD "+g.url+s.route, brief).StatusCode == 401 })
	ask(t, g.url+s.route, brief).is(401).mentions("expired")

	must(t, g.Node, "channel", "create", "other")
	foreign := "Authorization: Bearer " + result[client.Token](t, g.Node, "token", "--channel", "other").Token
	ask(t, g.url+s.route, foreign).is(401).mentions("not this channel's")
	ask(t, "HEAD "+g.url+s.route, foreign).is(401)
	ask(t, s.member.url+s.route, foreign).is(401)
}

// awaitLongDay keeps a test of the daily allowance from running across midnight.
func awaitLongDay() {
	const day = 24 * time.Hour
	if left := time.Until(time.Now().Truncate(day).Add(day)); left < 2*time.Minute {
		time.Sleep(left + time.Second)
	}
}
