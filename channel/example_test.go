package channel_test

import (
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/keyaknet/keyaknet/channel"
)

// Real programs load their own key with LoadPrivateKey, and know only the public
// key of the other end.
var (
	clientKey, _ = channel.GenerateKey()
	serverKey, _ = channel.GenerateKey()

	clientConfig = &channel.Config{Key: clientKey, Peers: []channel.PublicKey{serverKey.Public()}}
	serverConfig = &channel.Config{Key: serverKey, Peers: []channel.PublicKey{clientKey.Public()}}
)

func Example() {
	listener, err := channel.Listen("tcp", "127.0.0.1:0", serverConfig)
	if err != nil {
		panic(err)
	}
	defer listener.Close()
	go func() {
		if conn, err := listener.Accept(); err == nil {
			defer conn.Close()
			_, _ = io.WriteString(conn, "hello")
		}
	}()

	conn, err := channel.Dial("tcp", listener.Addr().String(), clientConfig)
	if err != nil {
		panic(err)
	}
	defer conn.Close()
	greeting, err := io.ReadAll(conn)
	fmt.Println(string(greeting), err)
	// Output: hello <nil>
}

// A connection that is cut, even between records, does not read as finished.
func ExampleClient() {
	a, b := net.Pipe()
	go func() {
		_, _ = io.WriteString(channel.Server(b, serverConfig), "the first half")
		b.Close()
	}()

	conn := channel.Client(a, clientConfig)
	defer conn.Close()
	data, err := io.ReadAll(conn)
	fmt.Println(string(data), errors.Is(err, channel.ErrTruncated))
	// Output: the first half true
}

// GetConfig lets a running server change whom it accepts.
func ExampleConfig_reload() {
	var current atomic.Pointer[channel.Config]
	current.Store(serverConfig)
	listener, err := channel.Listen("tcp", "127.0.0.1:0", &channel.Config{GetConfig: current.Load})
	if err != nil {
		panic(err)
	}
	defer listener.Close()

	newcomer, _ := channel.GenerateKey()
	cfg := &channel.Config{Key: newcomer, Peers: clientConfig.Peers}
	_, err = channel.Dial("tcp", listener.Addr().String(), cfg)
	fmt.Println("refused:", errors.Is(err, channel.ErrRefused))

	next := current.Load().Clone()
	next.Peers = append(next.Peers, newcomer.Public())
	current.Store(next)
	conn, err := channel.Dial("tcp", listener.Addr().String(), cfg)
	if err != nil {
		panic(err)
	}
	defer conn.Close()
	fmt.Println("connected:", conn.ConnectionState().HandshakeComplete)
	// Output:
	// refused: true
	// connected: true
}

func ExampleLoadPeerList() {
	peers, err := channel.LoadPeerList("peers.txt")
	if err != nil {
		log.Fatal(err)
	}
	cfg := &channel.Config{Key: serverKey, PeerList: peers}

	hangup := make(chan os.Signal, 1)
	signal.Notify(hangup, syscall.SIGHUP)
	go func() {
		for range hangup {
			if err := peers.Reload(); err != nil {
				log.Print("keeping the old peers: ", err)
			}
		}
	}()

	cfg.HandshakeDone = func(remote net.Addr, state channel.ConnectionState, took time.Duration) {
		name, _ := peers.Name(state.Peer)
		log.Printf("%s connected from %v in %v", name, remote, took)
	}
	listener, err := channel.Listen("tcp", ":7000", cfg)
	if err != nil {
		log.Fatal(err)
	}
	defer listener.Close()
}
