package keyakhttp_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/keyakhttp"
	"github.com/keyaknet/keyaknet/mux"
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

// Each HTTP connection is a stream, so all of a client's share one handshake.
func Example_streams() {
	srv := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		key, ok := keyakhttp.PeerFromContext(r.Context())
		_, _ = fmt.Fprintln(w, "called by our client:", ok && key == clientKey.Public())
	})}
	ln := mux.NewListener(must(channel.Listen("tcp", "127.0.0.1:0", serverConfig())), nil)
	go func() { _ = keyakhttp.Serve(srv, ln) }()
	defer func() { _ = srv.Close() }()

	dialer := mux.NewDialer(func(ctx context.Context) (net.Conn, error) {
		return channel.DialContext(ctx, "tcp", ln.Addr().String(), clientConfig())
	}, nil)
	defer func() { _ = dialer.Close() }()
	client := &http.Client{Transport: &http.Transport{DialContext: dialer.DialContext}}

	resp, err := client.Get("http://service/")
	if err != nil {
		log.Print(err)
		return
	}
	defer resp.Body.Close()
	fmt.Printf("%s", must(io.ReadAll(resp.Body)))
	// Output: called by our client: true
}

func ExampleListenAndServe() {
	// In place of CLIENT_KEY, put what "keyak-tunnel pubkey" prints at the client.
	cfg := &channel.Config{
		Key:   must(channel.LoadPrivateKey("server.key")),
		Peers: []channel.PublicKey{must(channel.ParsePublicKey("CLIENT_KEY"))},
	}
	srv := &http.Server{Addr: "127.0.0.1:8080", Handler: http.FileServer(http.Dir("public"))}
	log.Fatal(keyakhttp.ListenAndServe(srv, cfg))
}
