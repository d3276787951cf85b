// Program stands for one that a user wrote against a release. The release tests build it
// on each release's library and on today's, and so it uses only what is public. It
// forwards TCP connections, and logs in the form that keyak-tunnel does.
//
// Each file is frozen with the release that it needs. What a later one brings goes
// into a new file.
package main

import (
	"context"
	"flag"
	"log"
	"log/slog"
	"net"
	"os"

	"github.com/keyaknet/keyaknet/channel"
)

var (
	stackName = flag.String("stack", "", "the packages to put on the channels")
	keyFile   = flag.String("key", "", "the private key's file")
	peerKey   = flag.String("peer", "", "the other end's public key")
	server    = flag.String("server", "", "the address that a client dials")
	target    = flag.String("target", "", "where to lead the connections that the other end opens")
)

// An end accepts the other end's connections, or opens its own, or does both.
type end struct {
	accept func() (net.Conn, error)
	open   func(ctx context.Context, network, address string) (net.Conn, error)
}

// A stack makes ends out of channels.
type stack struct {
	server func(channels net.Listener) end
	client func(dial dialFunc) end
}

type dialFunc = func(context.Context) (*channel.Conn, error)

// The other files add to these.
var (
	commands = map[string]func(){"server": runServer, "client": runClient}
	stacks   = map[string]stack{}
	causes   = map[string]error{}
)

var logger = slog.New(slog.NewJSONHandler(os.Stderr, nil))

func main() {
	flag.Parse()
	commands[flag.Arg(0)]()
}

func runServer() {
	ln := must(channel.Listen("tcp", "127.0.0.1:0", channelConfig()))
	logger.Info("listening", "address", ln.Addr().String())
	stacks[*stackName].server(ln).forward()
}

func runClient() {
	cfg := channelConfig()
	stacks[*stackName].client(func(ctx context.Context) (*channel.Conn, error) {
		conn, err := (&channel.Dialer{Config: cfg}).DialContext(ctx, "tcp", *server)
		if err != nil {
			return nil, err
		}
		return conn.(*channel.Conn), nil
	}).forward()
}

func channelConfig() *channel.Config {
	return &channel.Config{Key: must(channel.LoadPrivateKey(*keyFile)), Peers: []channel.PublicKey{must(channel.ParsePublicKey(*peerKey))}}
}

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}
