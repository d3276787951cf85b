package server

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/lifecycle"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/listen"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/ws"
	"github.com/keyaknet/keyaknet/resume"
)

// An acceptor takes clients from the server's addresses to where a link can start.
type acceptor struct {
	config func() *config.Server
	opener *listen.Opener
	life   *lifecycle.Stages
	log    *zap.Logger
	failed func(remote net.Addr, err error) // hears of each handshake that fails

	addrs     []endpoint.LinkAddr
	listeners []net.Listener
	resumable *channelQueue // of the connections that run keyak-tunnel/2

	// certificate is the latest that a config has had. A wss:// listener outlives a
	// reload that removes it.
	certificate atomic.Pointer[tls.Certificate]
}

// listen opens cfg's addresses. close must follow, even if it fails.
func (a *acceptor) listen(cfg *config.Server) error {
	a.certificate.Store(cfg.WebSocket.Certificate)
	for _, addr := range cfg.Listen {
		listeners, err := a.opener.Plain(addr.Addr)
		if err != nil {
			return err
		}
		for _, ln := range listeners {
			a.listeners = append(a.listeners, a.channelListener(ln, addr))
		}
		addr.Addr = socket.Bound(addr.Addr, listeners[0])
		a.addrs = append(a.addrs, addr)
	}
	return nil
}

// start runs serve for each new link, until close. All addresses feed one resume
// listener, so that a link can come back by any of them. Its events go to onEvent.
func (a *acceptor) start(serve func(link.Conn), onEvent func(*resume.Conn, resume.Event)) {
	sessions := resume.NewListener(a.resumable, &resume.Config{GetConfig: func() *resume.Config {
		return link.ResumeConfig(&a.config().Common, onEvent)
	}})
	a.accept(sessions, func(conn net.Conn) { serve(conn.(*resume.Conn)) })
	for _, ln := range a.listeners {
		a.accept(ln, func(conn net.Conn) { a.route(conn.(*channel.Conn), serve) })
	}
}

func (a *acceptor) accept(ln net.Listener, handle func(net.Conn)) {
	a.life.Go(func() {
		a.opener.Accept(ln, func(conn net.Conn) { a.life.Go(func() { handle(conn) }) })
	})
}

// route takes a client's connection to the layer that it has negotiated.
func (a *acceptor) route(conn *channel.Conn, serve func(link.Conn)) {
	switch conn.ConnectionState().NegotiatedProtocol {
	case wire.ResumableProtocol:
		a.resumable.offer(conn)
	case wire.Protocol:
		serve(conn)
	default:
		a.failed(conn.RemoteAddr(), fmt.Errorf("%w: the client is not keyak-tunnel", channel.ErrNoCommonProtocol))
		conn.Close()
	}
}

func (a *acceptor) close() {
	for _, ln := range a.listeners {
		ln.Close()
	}
	_ = a.resumable.Close()
}

// channelListener takes ln's clients through a PROXY header, the upgrade to
// WebSocket and the handshake, as far as each applies.
func (a *acceptor) channelListener(ln net.Listener, addr endpoint.LinkAddr) net.Listener {
	ln = socket.WithCongestion(ln, func() socket.Congestion { return a.config().Congestion })
	ln = balancedListener{ln, func(ip netip.Addr) bool { return a.config().Balancers.Contains(ip) }}
	if addr.IsWebSocket() {
		ln = ws.NewListener(ln, ws.ServerConfig{
			Addr:         addr,
			Certificate:  a.certificate.Load,
			TrustedProxy: func(ip netip.Addr) bool { return a.config().WebSocket.TrustedProxies.Contains(ip) },
			Failed:       a.failed,
			Stalled:      a.opener.AcceptFailed,
		})
	}
	return channel.NewListener(ln, &channel.Config{GetConfig: a.channelConfig, HandshakeFailed: a.failed, Logger: a.log})
}

func (a *acceptor) channelConfig() *channel.Config {
	cfg := a.config()
	secure := cfg.Secure()
	secure.NextProtos = link.Protocols(&cfg.Common)
	secure.VerifyPeer = func(key channel.PublicKey) error {
		if a.config().Peers[key] == nil {
			return errUnknownKey
		}
		return nil
	}
	return secure
}
