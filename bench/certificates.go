package main

import (
	"crypto/tls"
	"crypto/x509"
	"net"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/identity"
	"github.com/keyaknet/keyaknet/internal/testkit/testca"
)

// certificateRows measure handshakes between ends that have a leaf and an intermediate, all on
// P-256. A channel remembers a delegation that it has verified, so the second row takes that away.
func certificateRows() []row {
	const peer = "mutual TLS 1.3, the same P-256 chains"
	root := testca.Root("root")
	issuer := root.Intermediate("issuer")
	client, server := issuer.Issue("client.bench"), issuer.Issue("server.bench")

	ours := func(authority *identity.Authority) contender {
		return handshakes(func() (securer, error) {
			ofClient := &channel.Config{Certificate: client.Certificate(), Authority: authority, PeerNames: []string{"server.bench"}}
			ofServer := &channel.Config{Certificate: server.Certificate(), Authority: authority, PeerNames: []string{"client.bench"}}
			return securer{
				func(c net.Conn) secureConn { return channel.Client(c, ofClient) },
				func(c net.Conn) secureConn { return channel.Server(c, ofServer) },
			}, nil
		})
	}
	theirs := handshakes(func() (securer, error) {
		cfg, err := tlsConfig()
		if err != nil {
			return securer{}, err
		}
		cfg.RootCAs, cfg.ClientCAs, cfg.ServerName = root.Pool(), root.Pool(), "server.bench"
		ofClient, ofServer := cfg, cfg.Clone()
		ofClient.Certificates, ofServer.Certificates = []tls.Certificate{*client.TLS()}, []tls.Certificate{*server.TLS()}
		return securer{
			func(c net.Conn) secureConn { return tls.Client(c, ofClient) },
			func(c net.Conn) secureConn { return tls.Server(c, ofServer) },
		}, nil
	})
	forgetful := identity.NewAuthority(func() (*x509.CertPool, error) { return root.Pool(), nil })
	return []row{
		{name: "Handshakes with certificates", peer: peer, unit: perSecond, ours: ours(root.Authority()), theirs: theirs},
		{name: "Handshakes with certificates not seen before", peer: peer, unit: perSecond, ours: ours(forgetful), theirs: theirs},
	}
}
