// Package port finds ports on loopback that a node can keep across restarts.
package port

import (
	"errors"
	"fmt"
	"net"
	"os"
	"sync/atomic"
)

// Nodes listen below the ports that the system hands out by itself. Otherwise a
// stopped node could lose its port, and come back where its peers do not look.
const (
	firstPort = 10_000
	ports     = 22_000
)

var portsTried atomic.Int64

// Free returns a port that is free for TCP and UDP, and that it has not returned before.
func Free() (port int, err error) {
	for range 100 {
		// Programs that run side by side begin far apart.
		port = firstPort + (os.Getpid()*7919+int(portsTried.Add(1)))%ports
		if err = probe(fmt.Sprint("127.0.0.1:", port)); err == nil {
			break
		}
	}
	return port, err
}

func probe(address string) error {
	tcp, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	udp, err := net.ListenPacket("udp", address)
	if err == nil {
		err = udp.Close()
	}
	return errors.Join(err, tcp.Close())
}
