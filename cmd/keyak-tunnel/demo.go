package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/client"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/policy"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/server"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

const (
	// demoTime is how long the web server keeps sending, whatever the CPU.
	demoTime  = time.Second
	demoLimit = time.Minute

	// demoBlock is the length of the random data that it repeats. It is odd, so
	// that it lines up with no buffer on the way.
	demoBlock = 1<<20 + 7
)

const demoNextSteps = `
To do the same between two hosts, with a database on the server as the target:

  server$ keyak-tunnel keygen server.key      # prints SERVER_KEY
  client$ keyak-tunnel keygen client.key      # prints CLIENT_KEY
  server$ keyak-tunnel server --listen :7400 --key server.key \
            --peer CLIENT_KEY --allow 127.0.0.1:5432
  client$ keyak-tunnel client --server HOST:7400 --server-key SERVER_KEY \
            --key client.key -L 5432:127.0.0.1:5432

`

// whereNext depends on whether this is a release's binary, or was built in a checkout.
func whereNext() string {
	if releaseVersion != "" {
		return `"keyak-tunnel --help" has the rest, and a package puts the guide in /usr/share/doc/keyak-tunnel/tunnel.md.`
	}
	return `"go install ./cmd/keyak-tunnel" installs the command, and docs/tunnel.md has the rest.`
}

func demoCommand() *cobra.Command {
	return &cobra.Command{
		Use: "demo", Short: "Download through a tunnel on this machine, with no set-up",
		Long: `Start a web server, a tunnel server and a tunnel client on loopback, with
throw-away keys, and download through them. Halfway, it cuts the link between the two
ends of the tunnel. It writes no file and needs no network.`,
		Args: noArgs, ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, cancel := context.WithTimeout(cmd.Context(), demoLimit)
			defer cancel()
			return demo(ctx)
		},
	}
}

func demo(ctx context.Context) error {
	block := make([]byte, demoBlock)
	for i := range block {
		block[i] = byte(rand.Uint32())
	}
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	network := new(cuttableNetwork)
	var cutAfter atomic.Int64 // bytes
	web := &http.Server{ReadHeaderTimeout: demoLimit, Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		cutAfter.Store(repeat(w, block, demoTime/2))
		network.cut()
		repeat(w, block, demoTime/2)
	})}
	go func() { _ = web.Serve(ln) }()
	defer func() { _ = web.Close() }()

	serverCfg, clientCfg, err := demoConfigs(ln.Addr().String())
	if err != nil {
		return err
	}
	far, err := server.Start(serverCfg, socket.System{}, unlogged())
	if err != nil {
		return err
	}
	defer far.Shutdown()
	clientCfg.Servers = far.Addrs()
	near, err := client.Start(clientCfg, network, unlogged())
	if err != nil {
		return err
	}
	defer near.Shutdown()
	forward := near.Addrs()[0]

	fmt.Print("A tunnel on this machine, with throw-away keys:\n\n")
	fmt.Printf("  download --> tunnel client ==encrypted==> tunnel server --> web server\n")
	fmt.Printf("               %-28v %-17v %v\n\n", forward, clientCfg.Servers[0], ln.Addr())
	pong, err := client.Ping(ctx, clientCfg, socket.System{}, unlogged(), clientCfg.Servers[0])
	if err != nil {
		return err
	}
	printPong(pong)

	began := time.Now()
	size, err := download(ctx, "http://"+forward.String(), block)
	if err != nil {
		return fmt.Errorf("downloading through the tunnel: %w", err)
	}
	took, megabytes := time.Since(began).Seconds(), float64(size)/1e6
	printRow("link cut", "after %.0f MB, and the download went on over connection %d", float64(cutAfter.Load())/1e6, network.dialled())
	printRow("download", "%.0f MB in %.2f s, every byte checked", megabytes, took)
	printRow("speed", "%.0f MB/s, with all four parts sharing this machine", megabytes/took)
	fmt.Println(demoNextSteps + whereNext())
	return nil
}

// repeat writes block over and over for d, and returns the bytes written.
func repeat(w io.Writer, block []byte, d time.Duration) (written int64) {
	for began := time.Now(); time.Since(began) < d; written += int64(len(block)) {
		if _, err := w.Write(block); err != nil {
			break
		}
	}
	return written
}

// A cuttableNetwork is the real one, and can cut the connections that it has made.
type cuttableNetwork struct {
	socket.System
	mu    sync.Mutex
	conns []net.Conn
}

func (n *cuttableNetwork) Dial(ctx context.Context, addr endpoint.Addr, role socket.Role) (net.Conn, error) {
	conn, err := n.System.Dial(ctx, addr, role)
	if err == nil {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.conns = append(n.conns, conn)
	}
	return conn, err
}

func (n *cuttableNetwork) cut() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, conn := range n.conns {
		conn.Close()
	}
}

func (n *cuttableNetwork) dialled() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.conns)
}

// demoConfigs returns a server that allows only web, and a client that forwards
// to it but does not know the server's address yet.
func demoConfigs(web string) (*config.Server, *config.Client, error) {
	serverKey, err1 := channel.GenerateKey()
	clientKey, err2 := channel.GenerateKey()
	rule, err3 := policy.Parse(web)
	forward, err4 := endpoint.ParseForward(endpoint.Local, "0:"+web)
	if err := errors.Join(err1, err2, err3, err4); err != nil {
		return nil, nil, err
	}
	common := func(key *channel.PrivateKey) config.Common {
		return config.Common{Key: key, ConnectTimeout: demoLimit, DrainTimeout: time.Second, ResumeTimeout: demoLimit}
	}
	const limit = 8
	peer := &config.Peer{Name: "demo", Key: clientKey.Public(), Allow: policy.Rules{rule}, MaxConnections: limit, MaxLinks: limit}
	server := &config.Server{
		Common: common(serverKey), Listen: []endpoint.LinkAddr{{Addr: forward.Listen}},
		Peers: map[channel.PublicKey]*config.Peer{peer.Key: peer},
	}
	client := &config.Client{
		Common: common(clientKey), ServerKeys: []channel.PublicKey{serverKey.Public()},
		Forwards: []endpoint.Forward{forward}, MaxConnections: limit,
	}
	return server, client, nil
}

// download fetches url, and returns its size if it is block over and over.
func download(ctx context.Context, url string, block []byte) (size int64, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return 0, err
	}
	resp, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(req)
	if err != nil {
		return 0, err
	}
	defer resp.Body.Close()
	for got := make([]byte, len(block)); ; size += int64(len(got)) {
		switch _, err := io.ReadFull(resp.Body, got); {
		case err == io.EOF && size > 0:
			return size, nil
		case err != nil:
			return 0, err
		case !bytes.Equal(got, block):
			return 0, fmt.Errorf("the bytes after offset %d are not those that were sent", size)
		}
	}
}
