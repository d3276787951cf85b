package tunnel

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
)

// A Server accepts links from its peers, and does what their rules allow.
type Server struct {
	*node
	ledger    ledger
	listeners []net.Listener
	addrs     []endpoint.Addr

	// Each is throttled by itself, so that scanners cannot drown the line that
	// gives a key to add.
	unknownKeys, mismatches, strangers *throttle

	portsMu sync.Mutex
	ports   map[endpoint.Addr]*port
}

// StartServer listens, and serves until Shutdown.
func StartServer(cfg *config.Server, env Env) (*Server, error) {
	s := &Server{
		node: newNode(env), ports: make(map[endpoint.Addr]*port),
		unknownKeys: newThrottle(), mismatches: newThrottle(), strangers: newThrottle(),
	}
	s.ledger.init(cfg)
	err := s.listen(cfg.Listen)
	if err == nil {
		err = s.startAdmin(cfg.Admin, s.Ready)
	}
	if err != nil {
		s.Shutdown()
		return nil, err
	}
	for i, ln := range s.listeners {
		s.Log.Info("listening", zap.Stringer("address", s.addrs[i]), zap.Stringer("key", cfg.Key.Public()), zap.Int("peers", len(cfg.Peers)))
		s.work.Go(func() {
			s.accept(ln, func(conn net.Conn) {
				s.work.Go(func() { s.serveLink(conn.(*channel.Conn)) })
			})
		})
	}
	return s, nil
}

func (s *Server) listen(addrs []endpoint.Addr) error {
	isBalancer := func(ip netip.Addr) bool { return s.ledger.config().Balancers.Contains(ip) }
	cfg := &channel.Config{GetConfig: s.channelConfig, HandshakeFailed: s.handshakeFailed, Logger: s.Log}
	for _, addr := range addrs {
		ln, err := s.Network.Listen(addr, socket.Plain)
		if err != nil {
			return err
		}
		s.addrs = append(s.addrs, socket.Bound(addr, ln))
		s.listeners = append(s.listeners, channel.NewListener(balancedListener{ln, isBalancer}, cfg))
	}
	return nil
}

// Addrs returns the addresses on which s listens for clients.
func (s *Server) Addrs() []endpoint.Addr { return s.addrs }

// Ready returns why s takes no clients, if it does not.
func (s *Server) Ready() error { return context.Cause(s.serving) }

// Reload puts cfg in force, and cuts whatever it does not allow.
func (s *Server) Reload(cfg *config.Server) error {
	old := s.ledger.replace(cfg)
	s.needsRestart("listen", !slices.Equal(old.Listen, cfg.Listen))
	s.reloaded(&old.Common, &cfg.Common)
	return nil
}

// Shutdown takes no more links or connections, and returns when the open ones
// have finished or have been cut at the end of drain_timeout.
func (s *Server) Shutdown() {
	s.stopServing(errStopping)
	for _, ln := range s.listeners {
		ln.Close()
	}
	s.drain(s.ledger.config().DrainTimeout)
}

var errUnknownKey = errors.New("no peer has this key")

func (s *Server) channelConfig() *channel.Config {
	cfg := s.ledger.config()
	return &channel.Config{
		Key: cfg.Key, OldKeys: cfg.OldKeys, PSK: cfg.PSK, NextProtos: []string{wire.Protocol},
		VerifyPeer: func(key channel.PublicKey) error {
			if s.ledger.config().Peers[key] == nil {
				return errUnknownKey
			}
			return nil
		},
	}
}

func (s *Server) handshakeFailed(remote net.Addr, err error) {
	from := zap.Stringer("remote", remote)
	reason := failureReason(err)
	s.metrics.LinkFailures.WithLabelValues(reason).Inc()
	switch untrusted, ok := errors.AsType[*channel.UntrustedPeerError](err); {
	case ok:
		s.unknownKeys.log(s.Log, zap.WarnLevel, "client refused", from, zap.Stringer("key", untrusted.Key), zap.Error(s.explainUnknown(untrusted.Key)))
	case reason == reasonKeys:
		s.mismatches.log(s.Log, zap.WarnLevel, "handshake failed", from, zap.Error(err))
	default:
		s.strangers.log(s.Log, zap.InfoLevel, "handshake failed", from, zap.Error(err))
	}
}

func (s *Server) explainUnknown(key channel.PublicKey) error {
	if name, ok := s.ledger.config().Mistaken[key]; ok {
		return fmt.Errorf("the key given for %s is what this client uses as its private key; make a new key at the client, and give this server only its public half", name)
	}
	return fmt.Errorf("%w; to accept it, add --peer %v, or a [[peer]] with that key", errUnknownKey, key)
}

// The values of the label "reason".
const (
	reasonKeys     = "keys"
	reasonProtocol = "protocol"
	reasonLimit    = "over_limit"
	reasonNetwork  = "network"
)

func failureReason(err error) string {
	isAny := func(kinds ...error) bool {
		return slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) })
	}
	_, untrusted := errors.AsType[*channel.UntrustedPeerError](err)
	refusal, refused := errors.AsType[*wire.Refusal](err)
	switch {
	case untrusted || isAny(channel.ErrRefused, channel.ErrKeyMismatch):
		return reasonKeys
	case refused && refusal.Status == wire.OverLimit:
		return reasonLimit
	case isAny(channel.ErrNotKeyaknet, channel.ErrVersion, channel.ErrProtocol, channel.ErrForged,
		channel.ErrNoCommonInstance, channel.ErrNoCommonProtocol):
		return reasonProtocol
	}
	return reasonNetwork
}
