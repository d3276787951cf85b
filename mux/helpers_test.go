package mux

import (
	"errors"
	"net"
	"testing"

	"go.uber.org/goleak"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	bubble                 = testnet.Bubble
	async, write, readByte = testnet.Async, testnet.Write, testnet.ReadByte
	wantErr, wantData      = testnet.WantErr, testnet.WantData
)

func must[T comparable](v T, err error) T { return testnet.Must(v, err) }

// secure puts a channel on a transport.
func secure(a, b net.Conn) (client, server net.Conn) {
	key := must(channel.GenerateKey())
	return channel.Client(a, &channel.Config{Peers: []channel.PublicKey{key.Public()}}),
		channel.Server(b, &channel.Config{Key: key, VerifyPeer: channel.AnyPeer})
}

// A pair is both ends of a session.
type pair struct {
	t              *testing.T
	client, server *Session
	wire           *testnet.Conn // the client's end of a simulated link
}

func pairOver(t *testing.T, a, b net.Conn, clientCfg, serverCfg *Config) *pair {
	p := &pair{t: t, client: must(Client(a, clientCfg)), server: must(Server(b, serverCfg))}
	t.Cleanup(func() {
		p.client.Close()
		p.server.Close()
	})
	return p
}

func newPair(t *testing.T, link testnet.Link, cfg *Config) *pair {
	a, b := testnet.Pipe(link)
	p := pairOver(t, a, b, cfg, cfg)
	p.wire = a
	return p
}

func newSecurePair(t *testing.T, link testnet.Link) *pair {
	a, b := testnet.Pipe(link)
	client, server := secure(a, b)
	p := pairOver(t, client, server, nil, nil)
	p.wire = a
	return p
}

func newTCPPair(t *testing.T) *pair {
	a, b := testnet.TCPPair(t)
	client, server := secure(a, b)
	return pairOver(t, client, server, nil, nil)
}

// open returns both ends of a stream that the client opens.
func (p *pair) open() (client, server *Stream) {
	return must(p.client.Open(p.t.Context())), must(p.server.AcceptStream(p.t.Context()))
}

// send writes data and half-closes.
func send(st *Stream, data []byte) func() error {
	return async(func() error { return errors.Join(write(st, data), st.CloseWrite()) })
}

// flood writes until that fails.
func flood(st *Stream) func() error {
	return async(func() (err error) {
		for chunk := make([]byte, 128<<10); err == nil; {
			err = write(st, chunk)
		}
		return err
	})
}
