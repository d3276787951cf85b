package keyakhttp_test

import (
	"fmt"
	"io"
	"log"
	"net/http"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/keyakhttp"
)

func Example() {
	serverKey, clientKey := must(channel.GenerateKey()), must(channel.GenerateKey())
	serverConfig := &channel.Config{Key: serverKey, Peers: []channel.PublicKey{clientKey.Public()}}
	clientConfig := &channel.Config{Key: clientKey, Peers: []channel.PublicKey{serverKey.Public()}}
	clientConfig.NextProtos = []string{"h2"} // leave this out for HTTP/1.1

	srv := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		key, ok := keyakhttp.Peer(r)
		_, _ = fmt.Fprintln(w, "called by our client:", ok && key == clientKey.Public())
	})}
	ln := must(channel.Listen("tcp", "127.0.0.1:0", serverConfig))
	go func() { _ = keyakhttp.Serve(srv, ln) }()
	defer func() { _ = srv.Close() }()

	client := &http.Client{Transport: keyakhttp.NewTransport(clientConfig)}
	resp, err := client.Get("http://" + ln.Addr().String())
	if err != nil {
		log.Print(err)
		return
	}
	defer resp.Body.Close()
	fmt.Printf("%s %s", resp.Proto, must(io.ReadAll(resp.Body)))
	// Output: HTTP/2.0 called by our client: true
}

func ExampleListenAndServe() {
	cfg := &channel.Config{
		Key:   must(channel.LoadPrivateKey("server.key")),
		Peers: []channel.PublicKey{must(channel.ParsePublicKey("hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo="))},
	}
	srv := &http.Server{Addr: "127.0.0.1:8080", Handler: http.FileServer(http.Dir("public"))}
	log.Fatal(keyakhttp.ListenAndServe(srv, cfg))
}
