// Package server is the end of a tunnel that accepts links. It connects and
// listens for its peers, as far as their rules and limits allow.
package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
)

// A Server accepts links from its peers, and does what their rules allow.
type Server struct {
	*node.Node
	ledger    ledger
	flows     flowTables
	links     linkSet
	listeners []net.Listener
	resumable *channelQueue // of the connections that run keyak-tunnel/2
	addrs     []endpoint.LinkAddr
	started   *config.Server

	// certificate is the latest that a config has had. A wss:// listener outlives a
	// reload that removes it.
	certificate atomic.Pointer[tls.Certificate]

	// Each is throttled by itself, so that scanners cannot drown the line that
	// gives a key to add.
	unknownKeys, mismatches, strangers *node.Throttle

	// portsMu is held from closing a port to opening its successor, so that no
	// other request can come between.
	portsMu sync.Mutex
	ports   map[endpoint.Addr]*port
}

// Start listens, and serves until Shutdown.
func Start(cfg *config.Server, env node.Env) (*Server, error) {
	s := &Server{
		Node: node.New(env), started: cfg, ports: make(map[endpoint.Addr]*port),
		unknownKeys: node.NewThrottle(), mismatches: node.NewThrottle(), strangers: node.NewThrottle(),
	}
	s.ledger.init(cfg)
	s.certificate.Store(cfg.WebSocket.Certificate)
	s.links.init()
	s.listenForResumable()
	err := s.listen(cfg.Listen)
	if err == nil {
		err = s.StartAdmin(cfg.Admin, s.Ready)
	}
	if err != nil {
		s.Shutdown()
		return nil, err
	}
	for _, addr := range s.addrs {
		s.Log.Info("listening", zap.Stringer("address", addr), zap.Stringer("key", cfg.Key.Public()), zap.Int("peers", len(cfg.Peers)))
	}
	for _, ln := range s.listeners {
		s.acceptClients(ln, func(conn net.Conn) { s.serveChannel(conn.(*channel.Conn)) })
	}
	return s, nil
}

func (s *Server) acceptClients(ln net.Listener, serve func(net.Conn)) {
	s.Work.Go(func() {
		s.Accept(ln, func(conn net.Conn) { s.Work.Go(func() { serve(conn) }) })
	})
}

// Addrs returns the addresses on which s listens for clients.
func (s *Server) Addrs() []endpoint.LinkAddr { return s.addrs }

// Ready returns why s takes no clients, if it does not.
func (s *Server) Ready() error { return context.Cause(s.Serving) }

// Reload puts cfg in force, and cuts whatever it does not allow.
func (s *Server) Reload(cfg *config.Server) error {
	old := s.ledger.replace(cfg)
	if cert := cfg.WebSocket.Certificate; cert != nil {
		s.certificate.Store(cert)
	}
	if old.SocketMode != cfg.SocketMode {
		s.changeModes(cfg.SocketMode)
	}
	s.NeedsRestart("listen", !slices.Equal(s.started.Listen, cfg.Listen))
	s.Reloaded(&s.started.Common, &cfg.Common)
	return nil
}

// Shutdown takes no more links or connections, and returns when the open ones
// have finished or have been cut at the end of drain_timeout. No link can come
// back after this, so those that are away, or go away, end at once.
func (s *Server) Shutdown() {
	s.StopServing(node.ErrStopping)
	for _, ln := range s.listeners {
		ln.Close()
	}
	_ = s.resumable.Close()
	s.Drain(s.ledger.config().DrainTimeout)
}

var errUnknownKey = errors.New("no peer has this key")

func (s *Server) channelConfig() *channel.Config {
	cfg := s.ledger.config()
	return &channel.Config{
		Key: cfg.Key, OldKeys: cfg.OldKeys, PSK: cfg.PSK, NextProtos: link.Protocols(&cfg.Common),
		VerifyPeer: func(key channel.PublicKey) error {
			if s.ledger.config().Peers[key] == nil {
				return errUnknownKey
			}
			return nil
		},
	}
}

func (s *Server) handshakeFailed(remote net.Addr, err error) {
	if errors.Is(err, errHealthCheck) {
		return
	}
	from := zap.Stringer("remote", remote)
	reason := link.Reason(err)
	s.Metrics.LinkFailures.WithLabelValues(reason).Inc()
	switch untrusted, ok := errors.AsType[*channel.UntrustedPeerError](err); {
	case ok:
		s.unknownKeys.Log(s.Log, zap.WarnLevel, "client refused", from, zap.Stringer("key", untrusted.Key), zap.Error(s.explainUnknown(untrusted.Key)))
	case reason == link.ReasonKeys:
		s.mismatches.Log(s.Log, zap.WarnLevel, "handshake failed", from, zap.Error(err))
	default:
		s.strangers.Log(s.Log, zap.InfoLevel, "handshake failed", from, zap.Error(err))
	}
}

func (s *Server) explainUnknown(key channel.PublicKey) error {
	if name, ok := s.ledger.config().Mistaken[key]; ok {
		return fmt.Errorf("the key given for %s is what this client uses as its private key; make a new key at the client, and give this server only its public half", name)
	}
	return fmt.Errorf("%w; to accept it, add --peer %v, or a [[peer]] with that key", errUnknownKey, key)
}
