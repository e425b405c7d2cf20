package chain

import (
	"io"
	"net"
	"testing"
	"time"

	cmted "github.com/cometbft/cometbft/crypto/ed25519"
	cmtp2p "github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/p2p/conn"
)

// speaks reports whether the other end sends a byte before it hangs up.
func speaks(t *testing.T, c net.Conn, err error) bool {
	t.Helper()
	check(t, err)
	defer func() { _ = c.Close() }()
	check(t, c.SetDeadline(time.Now().Add(patience)))
	got, err := io.ReadAll(io.LimitReader(c, 1))
	check(t, err)
	return len(got) == 1
}

func TestLoopbackIsForTheForwarderOnly(t *testing.T) {
	l := newLoopback()
	key := cmtp2p.NodeKey{PrivKey: cmted.PrivKey(seededKey("node"))}
	transport := cmtp2p.NewMultiplexTransport(cmtp2p.DefaultNodeInfo{}, key, conn.DefaultMConnConfig())
	cmtp2p.MultiplexTransportConnFilters(l.filter)(transport)
	check(t, l.listen(transport, key.ID()))
	defer func() { check(t, transport.Close()) }()

	if c, err := net.Dial("tcp", l.addr); speaks(t, c, err) {
		t.Error("CometBFT began a handshake with another program")
	}
	if c, err := l.dial(t.Context()); !speaks(t, c, err) {
		t.Error("CometBFT hung up on the forwarder")
	}

	check(t, l.invite(func(door net.Addr) error {
		other, otherErr := net.Dial("tcp", door.String())
		own, err := net.Dial("tcp", door.String())
		check(t, err)
		check(t, l.filter(nil, own, nil))
		if speaks(t, other, otherErr) || !speaks(t, own, nil) {
			t.Error("the link went to the program that connected first")
		}
		return nil
	}, func(c net.Conn) {
		_, _ = c.Write([]byte{1})
		_ = c.Close()
	}))
}
