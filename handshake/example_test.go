package handshake_test

import (
	"fmt"
	"net"

	"github.com/keyaknet/keyaknet/handshake"
)

// The handshake alone, for a program that brings its own framing.
func Example() {
	clientKey, _ := handshake.GenerateKey()
	serverKey, _ := handshake.GenerateKey()
	a, b := net.Pipe()
	defer a.Close()

	servers := make(chan *handshake.Result)
	go func() {
		result, err := handshake.Server(b, &handshake.Config{Key: serverKey, Peers: []handshake.PublicKey{clientKey.Public()}})
		if err != nil {
			panic(err)
		}
		servers <- result
	}()
	client, err := handshake.Client(a, &handshake.Config{Key: clientKey, Peers: []handshake.PublicKey{serverKey.Public()}})
	if err != nil {
		panic(err)
	}
	defer client.Wipe()
	server := <-servers
	defer server.Wipe()

	sealed, _ := client.Send.Session.Wrap(nil, []byte("hello"), []byte{client.Send.SenderID})
	opened, err := server.Receive.Session.Unwrap(nil, sealed, []byte{server.Receive.SenderID})
	fmt.Println(server.Pattern, string(opened), err)
	// Output: IK hello <nil>
}

func ExampleParsePublicKey() {
	private, _ := handshake.GenerateKey()
	text := private.Public().String()

	key, err := handshake.ParsePublicKey(" " + text + "\r\n")
	fmt.Println(key == private.Public(), err)
	_, err = handshake.ParsePublicKey(text[:24])
	fmt.Println(err)
	// Output:
	// true <nil>
	// invalid public key: it is too short (18 bytes of 32); copy all 44 characters
}
