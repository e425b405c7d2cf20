package link

import (
	"io"
	"net"
	"testing"
	"time"

	"github.com/surety-store/surety/sim/internal/data"
)

func listen(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func TestProxyCarriesMoreThanItsBuffer(t *testing.T) {
	const size, buffer, delay = 1_000_000, 100_003, 10 * time.Millisecond
	echo, front := listen(t), listen(t)
	go func() {
		if c, err := echo.Accept(); err == nil {
			_, _ = io.Copy(c, c)
			_ = c.Close()
		}
	}()
	p := &Proxy{Delay: delay, Buffer: buffer}
	defer p.Close()
	p.Forward(front, echo.Addr().String())

	c, err := net.Dial("tcp", front.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	start := time.Now()
	go func() {
		_, _ = io.Copy(c, data.Reader(1, "", size))
		_ = c.(*net.TCPConn).CloseWrite()
	}()
	back := &data.Comparer{Want: data.Reader(1, "", size)}
	if _, err := io.Copy(back, c); err != nil || !back.Whole() || p.Returned() != size {
		t.Fatalf("whole: %v, with %d bytes counted: %v", !back.Differs, p.Returned(), err)
	}
	if took, least := time.Since(start), (size/buffer+2)*delay; took < least {
		t.Errorf("it took %s, where the buffer and the delay allow %s", took, least)
	}
}
