//go:build linux

package e2e

import (
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/data"
	"github.com/surety-store/surety/sim/internal/proc"
)

var (
	networks = flag.Bool("net", false, "run the tests that make network namespaces")
	isolated = flag.Bool("own-net", false, "set by those tests, for their copy in a namespace with no network")
)

func TestNetworks(t *testing.T) {
	switch {
	case *isolated:
		resolver := filepath.Join(t.TempDir(), "resolv.conf")
		ok(t, os.WriteFile(resolver, []byte("nameserver "+nameServer+"\noptions timeout:1 attempts:1\n"), 0o644))
		ok(t, syscall.Mount(resolver, "/etc/resolv.conf", "", syscall.MS_BIND, ""))
		// The namespaces' names lie here, so they end with this process.
		ok(t, syscall.Mount("tmpfs", "/run", "tmpfs", 0, ""))
		t.Run("Relay", testRelay)
		t.Run("HolePunching", testHolePunching)
		t.Run("NarrowFirewalls", testNarrowFirewalls)
		t.Run("IPv6", testIPv6)
		t.Run("AddressChange", testAddressChange)
		t.Run("Restart", testRestart)
		t.Run("Partition", testPartition)
		return
	case !*networks:
		t.Skip("it makes network namespaces: use make test-net")
	}
	for _, tool := range []string{"ip", "nft"} {
		if _, err := exec.LookPath(tool); err != nil || os.Getuid() != 0 {
			t.Fatal("it needs root, and the packages iproute2 and nftables")
		}
	}
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run="+flag.Lookup("test.run").Value.String(),
		"-test.v", "-test.timeout=15m", "-test.parallel=4", "-own-net")
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.Contains(strings.ToLower(v), "_proxy=") })
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS | syscall.CLONE_NEWNET}
	ok(t, cmd.Run())
}

// useChannel has the writer put a file and append to a feed, and the reader read both.
func useChannel(t *testing.T, writer, reader *machine, holders int) {
	t.Helper()
	file := newFile(t, rand.Int64(), 3*mib)
	uri := result[client.File](t, writer.Node, "put", file).URI
	awaitHolders(t, reader.Node, uri, holders)
	getsBack(t, reader.Node, uri, file)
	feed := result[client.Feed](t, writer.Node, "feed", "create", fmt.Sprint("log", rand.Int64())).URI
	appends(t, writer.Node, feed, "1\n2\n", 0)
	readsFeed(t, reader.Node, "1\n2\n", feed)
}

func (m *machine) doctor() client.Diagnosis { return result[client.Diagnosis](m.t, m.Node, "doctor") }

func routeTo(d client.Diagnosis, to *machine) client.Route {
	for _, r := range d.Peers {
		if r.Node == to.ID {
			return r
		}
	}
	return client.Route{}
}

// diagnoses checks the way to a peer, and that the doctor has exactly these findings.
func (m *machine) diagnoses(to *machine, via string, codes ...string) {
	m.t.Helper()
	d := m.doctor()
	var found []string
	for _, f := range d.Findings {
		found = append(found, f.Code)
	}
	if routeTo(d, to).Via != via || !slices.Equal(found, codes) {
		m.t.Errorf("want %s and the findings %q, got %+v", via, codes, d)
	}
}

func (m *machine) awaitProviders(want int) {
	m.t.Helper()
	eventually(m.t, fmt.Sprint("a node reaches ", want, " providers"), func() bool {
		c := result[client.Status](m.t, m.Node, "status").Channels[0]
		return c.Reachable == want
	})
}

func testRelay(t *testing.T) {
	w := newInternet(t)
	hub := w.open().found()
	hidden := w.behind(randomPorts, anything).join(hub, "provider")
	a, b := w.behind(randomPorts, anything), w.behind(randomPorts, anything).join(hub, "member")
	for i := range 6 { // addresses at which every dial is swallowed
		a.ip(t, "address add 11.0.%d.%d/32 dev lo", a.site, 100+i)
	}
	a.join(hub, "member")
	useChannel(t, a, b, 2)
	useChannel(t, hidden, a, 2)
	a.diagnoses(hidden, "relay", "relayed", "no-inbound")
	if said := must(t, hidden.Node, "doctor"); !strings.Contains(said, "open or forward") {
		t.Errorf("the doctor gives a hidden provider no advice:\n%s", said)
	} else {
		t.Log("\n" + said)
	}

	// A shared file lies nowhere else, so it must come from behind the other router.
	const size, slowly = 200 * mib, 130 * time.Second
	uri := result[client.File](t, a.Node, "share", newFile(t, 1, size)).CID
	atHub, atReader, began := hub.received(), b.received(), time.Now()
	cat := b.Command(t.Context(), "cat", uri)
	cat.Stderr = t.Output()
	out, err := cat.StdoutPipe()
	ok(t, err)
	ok(t, cat.Start())
	got := &data.Comparer{Want: data.Reader(1, "data.bin", size)}
	for i := range size / mib {
		// Afterwards, the hub fetches a copy for the channel's cache.
		if i == size/mib/2 && hub.received()-atHub < size/2 {
			t.Error("the bytes do not come through the relay")
		}
		_, err := io.CopyN(got, out, mib)
		ok(t, err)
		time.Sleep(slowly / (size / mib))
	}
	if ok(t, cat.Wait()); !got.Whole() {
		t.Error("the bytes differ")
	}
	if came := b.received() - atReader; came > size*5/4 {
		t.Errorf("%d bytes came, for a file of %d", came, size)
	}
	if r := routeTo(b.doctor(), a); r.Via != "relay" || r.Relay != hub.ID || time.Since(r.Since) < 2*time.Minute {
		t.Errorf("one relayed connection did not last from %s to the end: %+v", began, r)
	}
}

func testHolePunching(t *testing.T) {
	w := newInternet(t)
	hub := w.open().found()
	hidden := w.behind(keepsPorts, anything).join(hub, "provider")
	a, b := w.behind(keepsPorts, anything).join(hub, "member"), w.firewalled().join(hub, "member")
	useChannel(t, a, b, 2)
	file := newFile(t, 2, 32*mib)
	uri := result[client.File](t, a.Node, "share", file).CID
	must(t, b.Node, "cat", uri, "--end", "1")
	for _, pair := range [][2]*machine{{b, a}, {a, hidden}, {b, hidden}} {
		eventually(t, "a hole is punched", func() bool { return routeTo(pair[0].doctor(), pair[1]).Via == "quic" })
	}
	before := hub.received()
	getsBack(t, b.Node, uri, file)
	if through := hub.received() - before; through > 4*mib {
		t.Errorf("%d bytes went through the relay, beside a direct connection", through)
	}
	b.diagnoses(hub, "tcp", "no-inbound")
	hub.diagnoses(hidden, "tcp")
}

func testNarrowFirewalls(t *testing.T) {
	w := newInternet(t)
	hub := w.open()
	w.names.Store("lab.test", hub.addr)
	hub.configure(`listen = ["/ip4/0.0.0.0/tcp/4747", "/ip4/0.0.0.0/udp/4747/quic-v1", "/ip4/0.0.0.0/tcp/443/tls/ws"]
		announce = ["/dns4/lab.test/tcp/443/tls/ws"]`).found()
	noUDP := w.behind(keepsPorts, "meta l4proto tcp").join(hub, "member")
	https := w.behind(keepsPorts, "tcp dport 443").join(hub, "provider")

	proxied, passed := w.behind(keepsPorts, "tcp dport 3128"), w.serveProxy()
	fails(t, proxied.start().Node, 4, "no provider in the invite", "join", result[client.Invite](t, hub.Node, "invite").Token)
	ok(t, proxied.Stop())
	proxied.Within = append(proxied.Within, "env", "HTTPS_PROXY=http://"+proxy)
	proxied.join(hub, "member")

	useChannel(t, noUDP, proxied, 2)
	useChannel(t, proxied, https, 2)
	if passed.Load() < 3*mib {
		t.Errorf("only %d bytes came through the proxy", passed.Load())
	}
	noUDP.diagnoses(hub, "tcp", "relayed", "no-inbound", "no-udp")
	https.diagnoses(hub, "websocket", "no-inbound", "websocket-only")
	proxied.diagnoses(hub, "websocket", "relayed", "no-inbound", "websocket-only")

	hub.Kill()
	noUDP.awaitProviders(0)
	if o := noUDP.Run(t.Context(), nil, "doctor", "--check"); o.Code != 4 || !strings.Contains(o.Stdout, "reaches none") {
		t.Errorf("with no provider: %+v", o)
	}
}

func testIPv6(t *testing.T) {
	w := newInternet(t)
	hub := w.onlyIPv6().found()
	second, member := w.onlyIPv6().join(hub, "provider"), w.onlyIPv6().join(hub, "member")
	useChannel(t, member, second, 2)
	member.diagnoses(hub, "tcp")
}

func (m *machine) renumber() {
	gateway := fmt.Sprintf("11.0.%d.1", m.site)
	m.addr = m.addr.Next()
	m.ip(m.t, "address flush dev wan scope global\naddress add %s dev wan\nroute replace default via %s", netip.PrefixFrom(m.addr, 24), gateway)
}

func testAddressChange(t *testing.T) {
	w := newInternet(t)
	hub := w.open()
	w.names.Store("lab.test", hub.addr)
	hub.configure(`announce = ["/dns4/lab.test/tcp/4747"]`).found()
	a := w.behind(randomPorts, anything).join(hub, "member")
	reconnects := func(to *machine) {
		t.Helper()
		eventually(t, "the member finds the new address", func() bool {
			r := routeTo(a.doctor(), to)
			return r.Via == "tcp" && strings.Contains(r.Addr, "/"+to.addr.String()+"/")
		})
	}

	// Only its name can lead a hidden member to the only provider.
	hub.renumber()
	w.names.Store("lab.test", hub.addr)
	reconnects(hub)
	useChannel(t, a, hub, 1)

	// One with no name tells the ledger.
	second := w.open().join(hub, "provider")
	a.awaitProviders(2)
	second.renumber()
	reconnects(second)
	useChannel(t, a, second, 2)
}

func testRestart(t *testing.T) {
	w := newInternet(t)
	hub := w.open().found()
	all := []*machine{hub}
	for _, m := range []*machine{w.behind(randomPorts, anything), w.behind(keepsPorts, anything), w.firewalled()} {
		all = append(all, m.join(hub, "provider"))
	}
	member := w.behind(keepsPorts, anything).join(hub, "member")
	all = append(all, member)
	file := newFile(t, 3, mib)
	uri := result[client.File](t, member.Node, "put", file).URI
	must(t, member.Node, "rm", "--local", uri)
	for _, order := range [][]int{{4, 3, 2, 1, 0}, {2, 0, 4, 1, 3}} {
		for _, i := range slices.Backward(order) {
			ok(t, all[i].Stop())
		}
		for _, i := range order {
			all[i].start()
		}
		for _, m := range all {
			m.awaitProviders(4)
		}
		useChannel(t, member, all[1], 3)
	}
	getsBack(t, member.Node, uri, file)
}

func testPartition(t *testing.T) {
	w := newInternet(t)
	hub := w.open().found()
	must(t, hub.Node, "channel", "set", "replicas", "4")
	providers := []*machine{hub, w.open().join(hub, "provider"), w.open().join(hub, "provider"), w.open().join(hub, "provider")}
	lone, member := providers[3], w.open().join(hub, "member")
	old := newFile(t, 4, mib)
	oldURI := result[client.File](t, hub.Node, "put", old).URI
	awaitHolders(t, member.Node, oldURI, 4)

	w.rules(t, fmt.Sprintf(`chain cut { type filter hook forward priority 0; ip saddr %s ip daddr != %[1]s drop; ip saddr != %[1]s ip daddr %[1]s drop; }`,
		fmt.Sprintf("{ %s, %s }", lone.addr, member.addr)))
	member.awaitProviders(1)
	hub.awaitProviders(3)
	getsBack(t, member.Node, oldURI, old)
	fails(t, member.Node, 4, "too few providers", "put", newFile(t, 5, 1000))
	if d := member.doctor(); d.OK || d.Findings[0].Code != "ledger-halted" {
		t.Errorf("the doctor says %+v", d)
	}
	fresh := newFile(t, 6, mib)
	freshURI := result[client.File](t, hub.Node, "put", fresh).URI

	w.rules(t, "")
	awaitHolders(t, lone.Node, freshURI, 4)
	getsBack(t, member.Node, freshURI, fresh)
	useChannel(t, member, lone, 4)
	eventually(t, "all agree", func() bool {
		views := map[string]bool{}
		for _, m := range append(providers, member) {
			status, _ := proc.JSON[client.Status](t.Context(), m.Node, "status")
			views[fmt.Sprint(status.Channels[0].Height, must(t, m.Node, "--json", "members"))] = true
		}
		return len(views) == 1
	})
}
