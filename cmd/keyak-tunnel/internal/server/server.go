// Package server is the end of a tunnel that accepts links. It connects and
// listens for its peers, as far as their rules and limits allow.
package server

import (
	"context"
	"slices"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/admin"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/lifecycle"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/listen"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

// A Server accepts links from its peers, and does what their rules allow.
type Server struct {
	started  *config.Server
	life     *lifecycle.Stages
	reporter *report.Reporter
	refusals *refusalLog
	admin    admin.Port

	ledger *ledger
	places *places
	links  *linkSet
	ports  *portTable

	acceptor  *acceptor
	connector *connector
	reverser  *reverser
}

// Start listens, and serves until Shutdown.
func Start(cfg *config.Server, network socket.Network, reporter *report.Reporter) (*Server, error) {
	life, opener := lifecycle.New(), listen.NewOpener(network, reporter.Log)
	ledger, links := newLedger(cfg), newLinkSet()
	refusals := newRefusalLog(reporter, ledger.config)
	places := &places{ledger: ledger, links: links, flows: make(map[config.ClientID]*clientFlows)}
	ports := &portTable{ledger: ledger, links: links, opener: opener, serving: life.Serving, byAddr: make(map[endpoint.Addr]*port)}
	visitors := &visitors{ledger: ledger, places: places, links: links, opener: opener, life: life, reporter: reporter}
	s := &Server{
		started: cfg, life: life, reporter: reporter, refusals: refusals,
		ledger: ledger, places: places, links: links, ports: ports,
		acceptor:  &acceptor{config: ledger.config, opener: opener, life: life, log: reporter.Log, failed: refusals.handshakeFailed, resumable: newChannelQueue()},
		connector: &connector{ledger: ledger, places: places, network: network, life: life, reporter: reporter, controlPath: cfg.Control.Path},
		reverser:  &reverser{ports: ports, visitors: visitors, reporter: reporter},
	}
	reporter.WatchExpiries(func() []config.Expiry { return ledger.config().Expiries() })
	err := s.acceptor.listen(cfg)
	if err == nil {
		err = s.admin.Open(cfg.Admin, opener, reporter, s.Ready)
	}
	if err != nil {
		s.Shutdown()
		return nil, err
	}
	key := zap.Skip() // one that was made is not for pinning
	if cfg.HasKeyFile() {
		key = zap.Stringer("key", cfg.Key.Public())
	}
	for _, addr := range s.Addrs() {
		reporter.Log.Info("listening", zap.Stringer("address", addr), key, zap.Int("peers", cfg.NumPeers()))
	}
	s.acceptor.start(s.serveLink, links.notify)
	return s, nil
}

// Addrs returns the addresses on which s listens for clients.
func (s *Server) Addrs() []endpoint.LinkAddr { return s.acceptor.addrs }

// AdminAddr returns the address of the admin port, or zero if there is none.
func (s *Server) AdminAddr() endpoint.Addr { return s.admin.Addr() }

// Ready returns why s takes no clients, if it does not.
func (s *Server) Ready() error { return context.Cause(s.life.Serving) }

// Reload puts cfg in force, and cuts whatever it does not allow.
func (s *Server) Reload(cfg *config.Server) error {
	old := s.ledger.replace(cfg)
	if cert := cfg.WebSocket.Certificate; cert != nil {
		s.acceptor.certificate.Store(cert)
	}
	if old.SocketMode != cfg.SocketMode {
		s.ports.changeModes(cfg.SocketMode)
	}
	s.reporter.NeedsRestart("listen", !slices.Equal(s.started.Listen, cfg.Listen))
	s.reporter.Reloaded(&s.started.Common, &cfg.Common)
	return nil
}

// Shutdown takes no more links or connections, and returns when the open ones
// have finished or have been cut at the end of drain_timeout. No link can come
// back after this, so those that are away, or go away, end at once.
func (s *Server) Shutdown() {
	s.life.StopServing()
	s.acceptor.close()
	s.life.Drain(s.ledger.config().DrainTimeout)
	s.admin.Close()
}
