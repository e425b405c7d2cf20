//go:build linux

package e2e

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/net/dns/dnsmessage"
	"golang.org/x/sys/unix"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/proc"
)

// The addresses are of the public kind, which libp2p treats differently. No
// namespace here has a route to any that it did not make.
const (
	nameServer = "11.0.0.53"
	proxy      = "11.0.0.80:3128"
)

// namespace is the name of a network namespace.
type namespace string

func newNamespace(t *testing.T) namespace {
	ns := namespace(rand.Text())
	if out, err := exec.CommandContext(t.Context(), "ip", "netns", "add", string(ns)).CombinedOutput(); err != nil {
		t.Fatalf("ip netns add: %v: %s", err, out)
	}
	ns.ip(t, "link set lo up")
	return ns
}

func (ns namespace) within() []string { return []string{"ip", "netns", "exec", string(ns)} }

func (ns namespace) run(t *testing.T, stdin string, args ...string) []byte {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "ip", append(ns.within()[1:], args...)...)
	cmd.Stdin = strings.NewReader(stdin)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%q with %q: %v: %s", args, stdin, err, out)
	}
	return out
}

func (ns namespace) ip(t *testing.T, format string, args ...any) {
	t.Helper()
	ns.run(t, fmt.Sprintf(format+"\n", args...), "ip", "-batch", "-")
}

// rules replaces the namespace's firewall.
func (ns namespace) rules(t *testing.T, chains string) {
	t.Helper()
	ns.run(t, "flush ruleset\ntable ip test {\n"+chains+"\n}\n", "nft", "-f", "-")
}

func (ns namespace) forward(t *testing.T) {
	ns.do(t, func() error { return os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0) })
	ns.do(t, func() error { return os.WriteFile("/proc/sys/net/ipv6/conf/all/forwarding", []byte("1"), 0) })
}

func (ns namespace) do(t *testing.T, fn func() error) { ok(t, ns.enter(fn)) }

// enter runs fn on a thread of its own in the namespace. Sockets stay where they were opened.
func (ns namespace) enter(fn func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // never unlocked, so the thread ends with the goroutine
		f, err := os.Open(filepath.Join("/run/netns", string(ns)))
		if err == nil {
			defer f.Close()
			err = unix.Setns(int(f.Fd()), unix.CLONE_NEWNET)
		}
		if err == nil {
			err = fn()
		}
		done <- err
	}()
	return <-done
}

// internet is a router with a name server, to which sites are attached.
type internet struct {
	namespace
	t     *testing.T
	sites int
	names sync.Map // of netip.Addr
}

func newInternet(t *testing.T) *internet {
	t.Parallel()
	w := &internet{namespace: newNamespace(t), t: t}
	w.forward(t)
	w.ip(t, "address add %s/32 dev lo\naddress add 11.0.0.80/32 dev lo", nameServer)
	w.serveNames()
	return w
}

func (w *internet) serveNames() {
	var socket net.PacketConn
	w.do(w.t, func() (err error) {
		socket, err = net.ListenPacket("udp", nameServer+":53")
		return err
	})
	w.t.Cleanup(func() { _ = socket.Close() })
	go func() {
		for packet := make([]byte, 1500); ; {
			n, from, err := socket.ReadFrom(packet)
			if err != nil {
				return
			}
			var m dnsmessage.Message
			if m.Unpack(packet[:n]) != nil || len(m.Questions) != 1 {
				continue
			}
			q := m.Questions[0]
			m.Response, m.RecursionAvailable, m.Additionals = true, true, nil
			header := dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}
			found, _ := w.names.Load(strings.TrimSuffix(q.Name.String(), "."))
			switch addr, known := found.(netip.Addr); {
			case !known:
				m.RCode = dnsmessage.RCodeNameError
			case addr.Is4() && q.Type == dnsmessage.TypeA:
				m.Answers = []dnsmessage.Resource{{Header: header, Body: &dnsmessage.AResource{A: addr.As4()}}}
			case addr.Is6() && q.Type == dnsmessage.TypeAAAA:
				m.Answers = []dnsmessage.Resource{{Header: header, Body: &dnsmessage.AAAAResource{AAAA: addr.As16()}}}
			}
			if answer, err := m.Pack(); err == nil {
				_, _ = socket.WriteTo(answer, from)
			}
		}
	}()
}

// serveProxy runs an HTTP proxy that tunnels to port 443 of known names, and counts the bytes that come back.
func (w *internet) serveProxy() *atomic.Int64 {
	var listener net.Listener
	w.do(w.t, func() (err error) {
		listener, err = net.Listen("tcp", proxy)
		return err
	})
	var passed atomic.Int64
	server := &http.Server{Handler: http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		addr, known := w.names.Load(strings.TrimSuffix(r.Host, ":443"))
		var far net.Conn
		if r.Method != http.MethodConnect || !known || w.enter(func() (err error) {
			far, err = net.DialTCP("tcp", nil, net.TCPAddrFromAddrPort(netip.AddrPortFrom(addr.(netip.Addr), 443)))
			return err
		}) != nil {
			rw.WriteHeader(http.StatusForbidden)
			return
		}
		defer far.Close()
		near, _, err := http.NewResponseController(rw).Hijack()
		if err != nil {
			return
		}
		defer near.Close()
		_, _ = io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n")
		go func() { _, _ = io.Copy(far, near) }()
		_, _ = io.Copy(io.MultiWriter(counter{&passed}, near), far)
	})}
	w.t.Cleanup(func() { _ = server.Close() })
	go func() { _ = server.Serve(listener) }()
	return &passed
}

type counter struct{ *atomic.Int64 }

func (c counter) Write(p []byte) (int, error) {
	c.Add(int64(len(p)))
	return len(p), nil
}

// machine is a namespace with a home.
type machine struct {
	*proc.Node
	namespace
	t    *testing.T
	site int
	addr netip.Addr // by which the internet knows it
}

// attach gives a new namespace a line to the internet, named wan.
func (w *internet) attach(ipv6 bool) (ns namespace, addr netip.Addr) {
	w.sites++
	ns = newNamespace(w.t)
	prefix, bits := fmt.Sprintf("11.0.%d.", w.sites), "/24"
	if ipv6 {
		prefix, bits = fmt.Sprintf("2a00:%d::", w.sites), "/64 nodad"
	}
	w.ip(w.t, "link add site%d type veth peer name wan netns %s\naddress add %s1%s dev site%[1]d\nlink set site%[1]d up", w.sites, ns, prefix, bits)
	ns.ip(w.t, "address add %s2%s dev wan\nlink set wan up\nroute add default via %[1]s1", prefix, bits)
	return ns, netip.MustParseAddr(prefix + "2")
}

func (w *internet) machineIn(ns namespace, addr netip.Addr) *machine {
	m := &machine{Node: newHome(w.t), namespace: ns, t: w.t, site: w.sites, addr: addr}
	m.Within = ns.within()
	return m
}

func (w *internet) open() *machine     { return w.machineIn(w.attach(false)) }
func (w *internet) onlyIPv6() *machine { return w.machineIn(w.attach(true)) }

const nothingIn = `chain in { type filter hook input priority 0; policy drop; iifname "lo" accept; ct state established,related accept; }`

// firewalled has a public address, and lets nothing in.
func (w *internet) firewalled() *machine {
	m := w.open()
	m.rules(w.t, nothingIn)
	return m
}

// How a router translates, and what it lets out.
const (
	keepsPorts  = "masquerade"
	randomPorts = "masquerade fully-random"
	anything    = ""
)

// behind puts a machine behind a router. All such machines have the same private address.
func (w *internet) behind(translation, letOut string) *machine {
	router, addr := w.attach(false)
	ns := newNamespace(w.t)
	router.forward(w.t)
	router.ip(w.t, "link add lan type veth peer name wan netns %s\naddress add 192.168.1.1/24 dev lan\nlink set lan up", ns)
	ns.ip(w.t, "address add 192.168.1.2/24 dev wan\nlink set wan up\nroute add default via 192.168.1.1")
	router.rules(w.t, nothingIn+fmt.Sprintf(`
		chain through { type filter hook forward priority 0; policy drop; ct state established,related accept; iifname "lan" %s accept; }
		chain out { type nat hook postrouting priority 100; oifname "wan" %s; }`, letOut, translation))
	return w.machineIn(ns, addr)
}

// configure replaces config.toml, whose other keys keep their defaults.
func (m *machine) configure(config string) *machine {
	ok(m.t, os.WriteFile(filepath.Join(m.Home, "config.toml"), []byte(config), 0o600))
	return m
}

// start runs the node as its config.toml says.
func (m *machine) start() *machine {
	m.t.Helper()
	var err error
	m.Process, err = proc.Spawn(m.Command(m.t.Context(), "run"), filepath.Join(m.Home, "node.log"))
	ok(m.t, err)
	ok(m.t, m.Await(m.t.Context(), func() bool {
		status, _ := proc.JSON[client.Status](m.t.Context(), m.Node, "status")
		return status.Running
	}))
	return m
}

func (m *machine) found() *machine {
	must(m.t, m.start().Node, "channel", "create", "lab")
	return m
}

func (m *machine) join(owner *machine, role string) *machine {
	m.t.Helper()
	ok(m.t, owner.Admit(m.t.Context(), m.start().Node, role))
	return m
}

// received returns the bytes that have come over the machine's line.
func (m *machine) received() int64 {
	var links []struct {
		Stats64 struct{ RX struct{ Bytes int64 } }
	}
	ok(m.t, json.Unmarshal(m.run(m.t, "", "ip", "-json", "-stats", "link", "show", "wan"), &links))
	return links[0].Stats64.RX.Bytes
}
