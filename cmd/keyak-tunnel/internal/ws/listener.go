package ws

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/admission"
)

// These bound a stranger until its first frame, as a channel's listener does from
// then on.
const (
	maxUpgrades    = 1024
	upgradeTimeout = 10 * time.Second
	maxHeader      = 32 << 10 // of a request or a response, with its first line
)

var (
	errUpgradeTimeout = fmt.Errorf("websocket: the client did not finish the upgrade within %v", upgradeTimeout)
	errEvicted        = errors.New("websocket: upgrade dropped: the client was idle and the listener is full")
)

// ServerConfig is what a listener needs. Its functions are called concurrently, for
// each connection, so a reload can change their answers.
type ServerConfig struct {
	// Addr gives the carrier and the path.
	Addr endpoint.LinkAddr

	// Certificate is needed for wss.
	Certificate func() *tls.Certificate

	// TrustedProxy reports whether to believe the X-Forwarded-For of a sender.
	TrustedProxy func(netip.Addr) bool

	// Failed hears of each connection that Accept will not return.
	Failed func(remote net.Addr, err error)

	// Stalled hears of each error from the inner listener, which is then tried again.
	Stalled func(error)
}

// NewListener returns a listener of the clients of inner that ask for a WebSocket at
// the right path, and then send something. Any other request gets a 404. Its Accept
// fails only once it is closed.
//
// Upgrades run side by side. At their cap, or with no descriptor left, the client
// that has stalled longest gives way, by the rules of [admission.Queue].
func NewListener(inner net.Listener, cfg ServerConfig) net.Listener {
	l := &listener{inner: inner, cfg: cfg, pending: admission.NewQueue(maxUpgrades), upgraded: make(chan net.Conn)}
	l.ctx, l.stop = context.WithCancel(context.Background())
	if cfg.Addr.Carrier == endpoint.WSS {
		l.tls = newTLSConfig()
		l.tls.GetCertificate = func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return cfg.Certificate(), nil }
		l.tls.SessionTicketsDisabled = true // a resumed session would outlive its certificate
	}
	go l.acceptLoop()
	return l
}

func newTLSConfig() *tls.Config {
	return &tls.Config{NextProtos: []string{"http/1.1"}, DynamicRecordSizingDisabled: true}
}

type listener struct {
	inner    net.Listener
	cfg      ServerConfig
	tls      *tls.Config // nil for ws
	pending  *admission.Queue
	upgraded chan net.Conn
	ctx      context.Context // ends when the listener is closed
	stop     context.CancelFunc
}

func (l *listener) Addr() net.Addr { return l.inner.Addr() }

func (l *listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.upgraded:
		return conn, nil
	case <-l.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.stop()
	return l.inner.Close()
}

func (l *listener) acceptLoop() {
	for l.ctx.Err() == nil {
		socket, err := l.inner.Accept()
		switch {
		case err == nil && l.pending.Enter(l.ctx):
			go l.admit(socket)
		case err == nil:
			socket.Close()
		case errors.Is(err, net.ErrClosed):
			l.stop()
		default:
			l.cfg.Stalled(err)
			l.pending.MakeRoom(l.ctx)
		}
	}
}

// admit takes one client from its first byte to Accept, and keeps its place in the
// queue until then.
func (l *listener) admit(socket net.Conn) {
	defer l.pending.Leave()
	ctx, abort := context.WithCancelCause(l.ctx)
	defer abort(nil)
	timer := time.AfterFunc(upgradeTimeout, func() { abort(errUpgradeTimeout) })
	defer timer.Stop()
	keep := context.AfterFunc(ctx, func() { socket.Close() })

	watched := l.pending.Watch(socket, func() { abort(errEvicted) })
	u := &upgrade{transport: newTransport(socket, watched)}
	conn, err := u.serve(l.cfg, l.tls)
	watched.Done()
	aborted := !keep()
	switch {
	case err == nil && !aborted:
		select {
		case l.upgraded <- conn:
		case <-l.ctx.Done():
			conn.Close()
		}
		return
	case err == nil:
		conn.Close()
	default:
		socket.Close()
	}
	if aborted && !errors.Is(err, ErrMismatch) {
		err = context.Cause(ctx)
	}
	if l.ctx.Err() == nil {
		l.cfg.Failed(u.remoteAddr(), err)
	}
}
