package resume_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/resume"
)

// An echo goes on although its socket is closed under it.
func Example() {
	serverKey, _ := channel.GenerateKey()
	clientKey, _ := channel.GenerateKey()
	serverConfig := &channel.Config{Key: serverKey, Peers: []channel.PublicKey{clientKey.Public()}}

	inner, err := channel.Listen("tcp", "127.0.0.1:0", serverConfig)
	if err != nil {
		log.Panic(err)
	}
	ln := resume.NewListener(inner, nil)
	defer ln.Close()
	go func() {
		if conn, err := ln.Accept(); err == nil {
			_, _ = io.Copy(conn, conn)
			conn.Close()
		}
	}()

	sockets := make(chan net.Conn, 10) // only so that the example can cut one
	conn, err := resume.Dial(context.Background(), func(ctx context.Context) (*channel.Conn, error) {
		socket, err := new(net.Dialer).DialContext(ctx, "tcp", ln.Addr().String())
		if err != nil {
			return nil, err
		}
		sockets <- socket
		return channel.Client(socket, &channel.Config{Key: clientKey, Peers: []channel.PublicKey{serverKey.Public()}}), nil
	}, nil)
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = conn.Close() }()

	_, _ = io.WriteString(conn, "before the cut, ")
	(<-sockets).Close()
	_, _ = io.WriteString(conn, "and after it")
	_ = conn.CloseWrite()
	echo, err := io.ReadAll(conn)
	fmt.Println(string(echo), err)
	// Output: before the cut, and after it <nil>
}

func ExampleDial() {
	ctx, clientConfig := context.Background(), new(channel.Config) // with its keys

	conn, err := resume.Dial(ctx, func(ctx context.Context) (*channel.Conn, error) {
		return channel.DialContext(ctx, "tcp", "server.example:7000", clientConfig)
	}, &resume.Config{OnEvent: func(_ *resume.Conn, e resume.Event) {
		log.Println(e.Kind, e.Duration, e.Err)
	}})
	if err != nil {
		log.Fatal(err)
	}
	_ = conn.Close()
}
