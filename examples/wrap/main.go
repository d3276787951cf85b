// Wrap secures both ends of a net.Conn, and sends a message across.
package main

import (
	"fmt"
	"io"
	"log"
	"net"

	"github.com/keyaknet/keyaknet/channel"
)

func main() {
	alice, bob := must(channel.GenerateKey()), must(channel.GenerateKey())
	left, right := net.Pipe() // or any other net.Conn

	// Each end has its own key, and names the keys that it accepts.
	client := channel.Client(left, &channel.Config{Key: alice, Peers: []channel.PublicKey{bob.Public()}})
	server := channel.Server(right, &channel.Config{Key: bob, Peers: []channel.PublicKey{alice.Public()}})
	defer server.Close()

	go func() {
		defer client.Close()
		must(io.WriteString(client, "hello, Bob"))
	}()

	// ReadAll succeeds only if Alice closed: a cut connection is an error.
	message := must(io.ReadAll(server))
	fmt.Printf("%s\n", message)
	fmt.Println("from Alice:", server.ConnectionState().Peer == alice.Public())
}

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}
