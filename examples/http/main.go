// Http runs an HTTP service that authorises each request by the caller's key,
// and calls it with three keys.
package main

import (
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/keyakhttp"
)

func main() {
	serverKey := must(channel.GenerateKey())
	admin, guest, stranger := must(channel.GenerateKey()), must(channel.GenerateKey()), must(channel.GenerateKey())

	// Peers says who may connect. The handler says who may see what.
	cfg := &channel.Config{Key: serverKey, Peers: []channel.PublicKey{admin.Public(), guest.Public()}}
	routes := http.NewServeMux()
	routes.HandleFunc("GET /report", func(w http.ResponseWriter, r *http.Request) {
		if key, ok := keyakhttp.Peer(r); !ok || key != admin.Public() {
			http.Error(w, "the report is for the admin", http.StatusForbidden)
			return
		}
		_, _ = fmt.Fprintln(w, "all is well")
	})
	srv := &http.Server{Handler: routes, ReadHeaderTimeout: 10 * time.Second}
	ln := must(channel.Listen("tcp", "127.0.0.1:0", cfg))
	go func() { _ = keyakhttp.Serve(srv, ln) }()
	defer func() { _ = srv.Close() }()

	url := "http://" + ln.Addr().String() + "/report"
	fmt.Print("admin:    ", get(url, admin, serverKey.Public()))
	fmt.Print("guest:    ", get(url, guest, serverKey.Public()))
	fmt.Print("stranger: ", get(url, stranger, serverKey.Public()))
}

// get fetches url as the holder of key, and describes the result.
func get(url string, key *channel.PrivateKey, server channel.PublicKey) string {
	cfg := &channel.Config{Key: key, Peers: []channel.PublicKey{server}}
	client := &http.Client{Transport: keyakhttp.NewTransport(cfg)}
	defer client.CloseIdleConnections()

	resp, err := client.Get(url)
	if errors.Is(err, channel.ErrRefused) {
		return "refused in the handshake\n"
	} else if err != nil {
		return err.Error() + "\n"
	}
	defer resp.Body.Close()
	return fmt.Sprintf("%s: %s", resp.Status, must(io.ReadAll(resp.Body)))
}

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}
