package main

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"github.com/hashicorp/yamux"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/mux"
	"github.com/keyaknet/keyaknet/resume"
)

// A securer wraps transports in mutually authenticated connections.
type securer struct{ client, server func(net.Conn) secureConn }

type secureConn interface {
	net.Conn
	Handshake() error
}

func channelConfigs() (client, server *channel.Config, err error) {
	clientKey, clientErr := channel.GenerateKey()
	serverKey, serverErr := channel.GenerateKey()
	if err := errors.Join(clientErr, serverErr); err != nil {
		return nil, nil, err
	}
	return &channel.Config{Key: clientKey, Peers: []channel.PublicKey{serverKey.Public()}},
		&channel.Config{Key: serverKey, Peers: []channel.PublicKey{clientKey.Public()}}, nil
}

func keyakChannel() (securer, error) {
	client, server, err := channelConfigs()
	return securer{
		func(c net.Conn) secureConn { return channel.Client(c, client) },
		func(c net.Conn) secureConn { return channel.Server(c, server) },
	}, err
}

// tlsConfig is TLS 1.3 at its cheapest with full handshakes: a pinned P-256
// certificate, so no chain to check, and no session tickets.
func tlsConfig() (*tls.Config, error) {
	cert, err := selfSigned()
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	pool.AddCert(cert.Leaf)
	return &tls.Config{
		Certificates: []tls.Certificate{cert}, RootCAs: pool, ClientCAs: pool, ServerName: "bench",
		ClientAuth: tls.RequireAndVerifyClientCert, MinVersion: tls.VersionTLS13,
		CurvePreferences: []tls.CurveID{tls.X25519MLKEM768}, SessionTicketsDisabled: true,
	}, nil
}

func mutualTLS() (securer, error) {
	cfg, err := tlsConfig()
	return securer{
		func(c net.Conn) secureConn { return tls.Client(c, cfg) },
		func(c net.Conn) secureConn { return tls.Server(c, cfg) },
	}, err
}

func selfSigned() (tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return tls.Certificate{}, err
	}
	template := &x509.Certificate{DNSNames: []string{"bench"}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour)}
	template.Subject.CommonName = "bench"
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return tls.Certificate{}, err
	}
	leaf, err := x509.ParseCertificate(der)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}, err
}

// A pair is the two ends of a connection or a stream.
type pair struct{ client, server net.Conn }

// A source makes pairs. A stack sets one up.
type (
	source func() (pair, error)
	stack  func(*env) (source, error)
)

func loopback(e *env) (source, error) {
	return func() (pair, error) {
		client, server, err := testnet.Loopback()
		if err == nil {
			e.after(func() { client.Close(); server.Close() })
		}
		return pair{client, server}, err
	}, nil
}

// longLink is a simulated gigabit link with a round trip of 100 ms.
func longLink(e *env) (source, error) {
	return func() (pair, error) {
		client, server := testnet.Pipe(testnet.Link{Delay: 50 * time.Millisecond, Rate: 125e6, Buffer: 16 << 20})
		e.after(func() { _, _ = client.Close(), server.Close() })
		return pair{client, server}, nil
	}, nil
}

func secured(newSecurer func() (securer, error), beneath stack) stack {
	return func(e *env) (source, error) {
		s, err := newSecurer()
		if err != nil {
			return nil, err
		}
		transports, err := beneath(e)
		return func() (pair, error) {
			p, err := transports()
			if err != nil {
				return p, err
			}
			client, server := s.client(p.client), s.server(p.server)
			served := testnet.Async(server.Handshake)
			return pair{client, server}, errors.Join(client.Handshake(), served())
		}, err
	}
}

// one returns a single pair from s.
func (s stack) one(e *env) (pair, error) {
	next, err := s(e)
	if err != nil {
		return pair{}, err
	}
	return next()
}

// resumable is a session of package resume, on a link that never fails.
func resumable(beneath stack) stack {
	return func(e *env) (source, error) {
		links, err := secured(keyakChannel, beneath)(e)
		return func() (pair, error) {
			link, err := links()
			if err != nil {
				return pair{}, err
			}
			l := resume.NewListener(newOneConnListener(link.server), nil)
			e.after(func() { l.Close() })
			client, err := resume.Dial(context.Background(), func(context.Context) (*channel.Conn, error) { return link.client.(*channel.Conn), nil }, nil)
			if err != nil {
				return pair{}, err
			}
			e.after(func() { _ = client.Reset() })
			server, err := l.Accept()
			return pair{client, server}, err
		}, err
	}
}

// A oneConnListener yields one connection, and then waits for Close.
type oneConnListener struct {
	conns chan net.Conn
	addr  net.Addr
	close func()
}

func newOneConnListener(conn net.Conn) oneConnListener {
	conns := make(chan net.Conn, 1)
	conns <- conn
	return oneConnListener{conns, conn.LocalAddr(), sync.OnceFunc(func() { close(conns) })}
}

func (l oneConnListener) Accept() (net.Conn, error) {
	if conn, ok := <-l.conns; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (l oneConnListener) Addr() net.Addr { return l.addr }
func (l oneConnListener) Close() error   { l.close(); return nil }

// keyakMux runs on connections that are secure already.
func keyakMux(beneath stack) stack {
	return func(e *env) (source, error) {
		p, err := beneath.one(e)
		if err != nil {
			return nil, err
		}
		client, clientErr := mux.Client(p.client, nil)
		server, serverErr := mux.Server(p.server, nil)
		return streams(func() (net.Conn, error) { return client.Open(context.Background()) }, server.Accept), errors.Join(clientErr, serverErr)
	}
}

func yamuxOverTLS(window uint32, beneath stack) stack {
	return func(e *env) (source, error) {
		p, err := secured(mutualTLS, beneath).one(e)
		if err != nil {
			return nil, err
		}
		cfg := yamux.DefaultConfig()
		cfg.MaxStreamWindowSize, cfg.LogOutput = window, io.Discard
		client, clientErr := yamux.Client(p.client, cfg)
		server, serverErr := yamux.Server(p.server, cfg)
		return streams(client.Open, server.Accept), errors.Join(clientErr, serverErr)
	}
}

func streams(open, accept func() (net.Conn, error)) source {
	return func() (p pair, err error) {
		if p.client, err = open(); err == nil {
			p.server, err = accept()
		}
		return p, err
	}
}
