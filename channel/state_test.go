package channel

import (
	"crypto/tls"
	"errors"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestStateOfFindsTheNearestChannel(t *testing.T) {
	client, _ := connect(t, testnet.Link{})
	for name, test := range map[string]struct {
		conn net.Conn
		want bool
	}{
		"a channel":                   {client, true},
		"a type that embeds one":      {struct{ *Conn }{client}, true},
		"TLS over one":                {tls.Client(client, nil), true},
		"its transport":               {client.NetConn(), false},
		"a wrapper that hides it":     {struct{ net.Conn }{client}, false},
		"an unfinished one, above it": {Client(client, clientConfig()), false},
		"nil":                         {nil, false},
	} {
		if state, ok := StateOf(test.conn); ok != test.want || (state.Peer == serverKey.Public()) != test.want {
			t.Errorf("%s: got %v, %v", name, state.Peer, ok)
		}
	}
}

func TestHandshakeDoneHasRunWhenTheHandshakeReturns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := testnet.Pipe(testnet.Link{Delay: 10 * time.Millisecond})
		client, server := wrap(t, a, b)
		var peers [2][]PublicKey
		for i, c := range []*Conn{client, server} {
			c.cfg.HandshakeDone = func(remote net.Addr, state ConnectionState, took time.Duration) {
				time.Sleep(time.Second)
				if peers[i] = append(peers[i], state.Peer); remote != c.RemoteAddr() || took < 20*time.Millisecond || took > 30*time.Millisecond {
					t.Errorf("told of %v after %v", remote, took)
				}
			}
		}
		wantErr(t, "handshakes", errors.Join(shake(client, server), shake(client, server)), nil)
		if len(peers[0]) != 1 || peers[0][0] != serverKey.Public() || len(peers[1]) != 1 || peers[1][0] != clientKey.Public() {
			t.Errorf("told of %v", peers)
		}

		cfg := serverConfig()
		cfg.HandshakeDone = func(net.Addr, ConnectionState, time.Duration) { t.Error("told of a refused peer") }
		_, _, err := join(t, otherKey, cfg)
		wantErr(t, "a stranger", err, ErrRefused)
	})
}

func TestBytesAreCountedEachWay(t *testing.T) {
	client, server := connectTCP(t)
	wantErr(t, "Write", errors.Join(write(client, make([]byte, 1000)), client.CloseWrite(), write(server, []byte{0}), readByte(client)), nil)
	wantData(t, server, make([]byte, 1000), nil)
	got := [4]uint64{client.BytesSent(), server.BytesReceived(), server.BytesSent(), client.BytesReceived()}
	if want := [4]uint64{1000 + 2*overhead, 1000 + 2*overhead, 1 + overhead, 1 + overhead}; got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}
