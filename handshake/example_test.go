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
	key, err := handshake.ParsePublicKey(" hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=\r\n")
	fmt.Println(key, err)
	_, err = handshake.ParsePublicKey("hSDwCYkwp1R0i33ctD73Wg2/")
	fmt.Println(err)
	// Output:
	// hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo= <nil>
	// invalid public key: it is too short (18 bytes of 32); copy all 44 characters
}
