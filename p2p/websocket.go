package p2p

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"
	"github.com/multiformats/go-multiaddr"
)

// webSocket carries connections through firewalls and proxies that pass only
// HTTPS. Its TLS is only the wrapping that those expect: the peers prove who
// they are, and encrypt, inside it. So any certificate will do.
type webSocket struct{ *websocket.WebsocketTransport }

func newWebSocket(u transport.Upgrader, resources network.ResourceManager) (*webSocket, error) {
	certificate := sync.OnceValues(selfSigned)
	inner, err := websocket.New(u, resources, nil,
		websocket.WithTLSConfig(&tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return certificate() }}),
		websocket.WithTLSClientConfig(&tls.Config{InsecureSkipVerify: true}))
	return &webSocket{inner}, err
}

// SkipResolve leaves a name to the dialler, since only a proxy may be able to resolve it.
func (*webSocket) SkipResolve(context.Context, multiaddr.Multiaddr) bool { return true }

func selfSigned() (*tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{NotBefore: time.Now().AddDate(0, 0, -1), NotAfter: time.Now().AddDate(100, 0, 0)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, err
}
