package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync"
	"time"

	"github.com/surety-store/surety/sim/internal/link"
)

const (
	tunnelName = "delay0"
	// What is sent to farEnd comes back to nearEnd, as if from farEnd.
	nearEnd, farEnd = "10.9.0.1", "10.9.0.2"
	tunnelMTU       = 9000
	// mostPackets can be on their way: more than TCP sends in a round trip.
	mostPackets = 8192
	// plainBuffer is that of a proxy that adds no delay.
	plainBuffer = 1 << 20
)

// tunnel delays packets, in the benchmark's own network namespace. Unlike with a
// proxy, TCP feels the delay: in its handshake, its slow start and its window.
type tunnel struct {
	device  *os.File
	exit    link.Proxy
	running sync.WaitGroup
}

type packet struct {
	data    []byte
	arrives time.Time
}

func newTunnel(ctx context.Context, delay time.Duration) (*tunnel, error) {
	device, err := openTUN(tunnelName)
	if err != nil {
		return nil, fmt.Errorf("make a TUN device: %w\ncheck that /dev/net/tun is there, and open to this user", err)
	}
	t := &tunnel{device: device, exit: link.Proxy{Buffer: plainBuffer}}
	for _, line := range []string{
		fmt.Sprintf("address add %s peer %s dev %s", nearEnd, farEnd, tunnelName),
		fmt.Sprintf("link set %s up mtu %d txqueuelen %d", tunnelName, tunnelMTU, mostPackets),
	} {
		if err := execute(exec.CommandContext(ctx, "ip", strings.Fields(line)...)); err != nil {
			return nil, errors.Join(err, device.Close())
		}
	}
	packets, spare := make(chan packet, mostPackets), make(chan []byte, mostPackets)
	t.running.Go(func() { t.receive(packets, spare, delay) })
	t.running.Go(func() {
		for p := range packets {
			time.Sleep(time.Until(p.arrives))
			_, _ = device.Write(p.data) // a packet may be lost
			select {
			case spare <- p.data[:tunnelMTU]:
			default:
			}
		}
	})
	return t, nil
}

// receive swaps the addresses of each IPv4 packet, which leaves its checksums right.
func (t *tunnel) receive(packets chan<- packet, spare <-chan []byte, delay time.Duration) {
	defer close(packets)
	for {
		var data []byte
		select {
		case data = <-spare:
		default:
			data = make([]byte, tunnelMTU)
		}
		n, err := t.device.Read(data)
		if err != nil {
			return
		} else if n >= 20 && data[0]>>4 == 4 {
			from, to := (*[4]byte)(data[12:]), (*[4]byte)(data[16:])
			*from, *to = *to, *from
			packets <- packet{data[:n], time.Now().Add(delay)}
		}
	}
}

// reach returns an address that leads through the tunnel to a port of loopback.
func (t *tunnel) reach(port int) (string, error) {
	l, err := net.Listen("tcp4", fmt.Sprint(nearEnd, ":", port))
	if err != nil {
		return "", err
	}
	t.exit.Forward(l, fmt.Sprint("127.0.0.1:", port))
	return fmt.Sprint(farEnd, ":", port), nil
}

func (t *tunnel) close() {
	t.exit.Close()
	_ = t.device.Close() // which removes it
	t.running.Wait()
}
