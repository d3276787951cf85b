package channel

import (
	"errors"
	"net"
	"testing"

	"go.uber.org/goleak"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var clientKey, serverKey, otherKey = must(GenerateKey()), must(GenerateKey()), must(GenerateKey())

func clientConfig() *Config { return &Config{Key: clientKey, Peers: []PublicKey{serverKey.Public()}} }
func serverConfig() *Config { return &Config{Key: serverKey, Peers: []PublicKey{clientKey.Public()}} }

var (
	async, write, readByte = testnet.Async, testnet.Write, testnet.ReadByte
	wantErr, wantData      = testnet.WantErr, testnet.WantData
)

func must[T comparable](v T, err error) T { return testnet.Must(v, err) }

// wrap returns a client and a server whose handshake has not begun.
func wrap(t *testing.T, a, b net.Conn) (client, server *Conn) {
	client, server = Client(a, clientConfig()), Server(b, serverConfig())
	t.Cleanup(func() {
		a.Close()
		b.Close()
		client.Close()
		server.Close()
	})
	return client, server
}

func shake(client, server *Conn) error {
	served := async(server.Handshake)
	return errors.Join(client.Handshake(), served())
}

func connectOver(t *testing.T, a, b net.Conn) (client, server *Conn) {
	t.Helper()
	client, server = wrap(t, a, b)
	if err := shake(client, server); err != nil {
		t.Fatal(err)
	}
	return client, server
}

func connect(t *testing.T, link testnet.Link) (client, server *Conn) {
	t.Helper()
	a, b := testnet.Pipe(link)
	return connectOver(t, a, b)
}

func connectTCP(t *testing.T) (client, server *Conn) {
	t.Helper()
	a, b := testnet.TCPPair(t)
	return connectOver(t, a, b)
}

func wireOf(c *Conn) *testnet.Conn { return c.NetConn().(*testnet.Conn) }
