package transports

import (
	"context"
	"crypto/ed25519"
	"io"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/hashicorp/yamux"
	"golang.org/x/crypto/ssh"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// overSSH returns what ssh.Client.Dial gives, and the jump host's end of that
// channel. The jump host dials nothing.
func overSSH(_ *testing.T, a, b *testnet.Conn) (client, server net.Conn) {
	hostKey := testnet.Must(ssh.NewSignerFromKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))))
	served := testnet.Async(func() error {
		cfg := &ssh.ServerConfig{NoClientAuth: true}
		cfg.AddHostKey(hostKey)
		_, channels, requests, err := ssh.NewServerConn(b, cfg)
		if err != nil {
			return err
		}
		go ssh.DiscardRequests(requests)
		channel, requests, err := (<-channels).Accept()
		go ssh.DiscardRequests(requests)
		server = sshChannel{testnet.NoDeadlines(b), channel}
		return err
	})
	conn, channels, requests, err := ssh.NewClientConn(a, "", &ssh.ClientConfig{HostKeyCallback: ssh.FixedHostKey(hostKey.PublicKey())})
	client = testnet.Must(ssh.NewClient(testnet.Must(conn, err), channels, requests).Dial("tcp", "target.test:1"))
	err = served()
	return client, testnet.Must(server, err)
}

type sshChannel struct {
	net.Conn // for its addresses, and its refusal of deadlines
	channel  ssh.Channel
}

func (c sshChannel) Read(p []byte) (int, error)  { return c.channel.Read(p) }
func (c sshChannel) Write(p []byte) (int, error) { return c.channel.Write(p) }
func (c sshChannel) Close() error                { return c.channel.Close() }

func overWebSocket(t *testing.T, a, b *testnet.Conn) (client, server net.Conn) {
	accepted := make(chan *websocket.Conn, 1)
	srv := &http.Server{ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		accepted <- testnet.Must(websocket.Accept(w, r, nil))
	})}
	defer func() { _ = srv.Close() }() // a hijacked connection is no longer the server's
	ln := testnet.Listen(testnet.Link{})
	ln.Deliver(b)
	go func() { _ = srv.Serve(ln) }()

	transport := &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return a, nil }}
	dialled, _, err := websocket.Dial(t.Context(), "ws://server.test/", &websocket.DialOptions{HTTPClient: &http.Client{Transport: transport}}) //nolint:bodyclose // Dial has taken the body
	asConn := func(ws *websocket.Conn) net.Conn {
		t.Cleanup(func() { _ = ws.CloseNow() })
		return websocket.NetConn(t.Context(), ws, websocket.MessageBinary)
	}
	return asConn(testnet.Must(dialled, err)), asConn(<-accepted)
}

func overYamux(t *testing.T, a, b *testnet.Conn) (client, server net.Conn) {
	near, far := testnet.Must(yamux.Client(a, QuietYamux())), testnet.Must(yamux.Server(b, QuietYamux()))
	t.Cleanup(func() {
		_ = near.Close()
		_ = far.Close()
	})
	return testnet.Must(near.Open()), testnet.Must(far.Accept())
}

// QuietYamux returns the default config of stock yamux, without its log.
func QuietYamux() *yamux.Config {
	cfg := yamux.DefaultConfig()
	cfg.LogOutput = io.Discard
	return cfg
}
