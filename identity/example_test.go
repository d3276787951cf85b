package identity_test

import (
	"log"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/identity"
)

// A server with the files that cert-manager mounts, for any service account in one namespace.
func Example() {
	cert, err := identity.Load("/var/run/tls/tls.crt", "/var/run/tls/tls.key")
	if err != nil {
		log.Fatal(err)
	}
	ca, err := identity.LoadAuthority("/var/run/tls/ca.crt")
	if err != nil {
		log.Fatal(err)
	}
	ln, err := channel.Listen("tcp", ":7400", &channel.Config{
		Certificate: cert, Authority: ca, PeerNames: []string{"spiffe://example.com/ns/shop/sa/*"},
	})
	if err != nil {
		log.Fatal(err)
	}
	for conn, err := ln.Accept(); err == nil; conn, err = ln.Accept() {
		state, _ := channel.StateOf(conn)
		log.Print("connected: ", state.PeerName)
		conn.Close()
	}
}
