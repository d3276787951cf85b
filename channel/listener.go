package channel

import (
	"context"
	"errors"
	"net"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/internal/admission"
	"github.com/keyaknet/keyaknet/internal/errno"
	"github.com/keyaknet/keyaknet/internal/netconn"
)

// Listen announces on addr, and returns a listener as [NewListener] does.
func Listen(network, addr string, cfg *Config) (net.Listener, error) {
	if err := cfg.check(false); err != nil {
		return nil, err
	}
	inner, err := net.Listen(network, addr)
	if err != nil {
		return nil, err
	}
	return NewListener(inner, cfg), nil
}

// NewListener returns a listener whose Accept gives a [*Conn] for each client
// of inner that completes a handshake. Strangers cause no error in Accept, and
// nor does running out of descriptors. A fault in cfg does.
//
// Handshakes run side by side, up to Config.MaxHandshakes. At that cap, or with
// no descriptor left, a newcomer takes the place of the oldest client that has
// gone 100 ms without sending a whole first message, or else of one that has
// then stalled for two seconds.
//
// Closing the listener closes inner, and cuts the connections that Accept has
// not returned. It waits at most four seconds for inner. For a deadline on Accept,
// set one on inner.
func NewListener(inner net.Listener, cfg *Config) net.Listener {
	l := &listener{front: netconn.NewListener(inner), cfg: cfg}
	if err := cfg.check(false); err != nil {
		l.front.Stop(err)
		return l
	}
	l.pending = admission.NewQueue(cfg.MaxHandshakes)
	l.log = admission.Sampled(cfg.Logger)
	go l.acceptLoop()
	return l
}

type listener struct {
	front   *netconn.Listener
	cfg     *Config
	log     *zap.Logger // sampled, since strangers choose how much there is to say
	pending *admission.Queue
}

func (l *listener) Addr() net.Addr            { return l.front.Addr() }
func (l *listener) Accept() (net.Conn, error) { return l.front.Accept() }
func (l *listener) Close() error              { return l.front.Close() }

func (l *listener) acceptLoop() {
	for {
		switch transport := l.front.Next(l.waitOutShortage); {
		case transport == nil:
			return
		case l.pending.Enter(l.front.Context()):
			go l.admit(transport)
		default:
			transport.Close()
		}
	}
}

func (l *listener) waitOutShortage(err error) bool {
	if !isShortage(err) {
		return false
	}
	l.log.Warn("cannot accept a connection; retrying", zap.Error(err))
	l.pending.MakeRoom(l.front.Context())
	return true
}

// isShortage reports whether an error from Accept will pass by itself.
func isShortage(err error) bool {
	temporary, ok := errors.AsType[interface {
		error
		Temporary() bool
	}](err)
	return ok && temporary.Temporary() && !netconn.IsDeadline(err) ||
		errors.Is(err, errno.EMFILE) || errors.Is(err, errno.ENOBUFS) || errors.Is(err, errno.ENOMEM)
}

// admit takes one client from its first byte to Accept. It keeps its place in
// the queue until then, so a server that stops accepting stops shaking hands.
func (l *listener) admit(transport net.Conn) {
	defer l.pending.Leave()
	conn, ctx := Server(transport, l.cfg), l.front.Context()
	switch err := conn.handshakeInQueue(ctx, l.pending, l.log); {
	case err == nil:
		if !l.front.Offer(ctx, conn) {
			_ = conn.Reset() // nobody read what it sent
		}
	case ctx.Err() != nil:
	case l.cfg.HandshakeFailed != nil:
		l.cfg.HandshakeFailed(conn.RemoteAddr(), err)
	default:
		_, unknownKey := errors.AsType[*UntrustedPeerError](err)
		admission.LogFailure(l.log, conn.RemoteAddr(), err, unknownKey)
	}
}

// Admit is for the other packages of this module. Programs use Handshake.
//
// It is the handshake of a new connection from Server, for a server that accepts
// connections without asking, and bounds them with queue.
func (c *Conn) Admit(queue *admission.Queue) error {
	if err := c.cfg.check(false); err != nil {
		c.fail(err)
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), c.cfg.handshakeTimeout())
	defer cancel()
	if !queue.EnterInTurn(ctx) {
		c.fail(admission.ErrEvicted)
		return admission.ErrEvicted
	}
	defer queue.Leave()
	return c.handshakeInQueue(context.Background(), queue, c.cfg.logger())
}

// handshakeInQueue runs the handshake of a new connection that has a place in queue.
func (c *Conn) handshakeInQueue(ctx context.Context, queue *admission.Queue, log *zap.Logger) error {
	c.started = true
	watched := queue.Watch(c.handshakeTransport(), func() {
		c.abortHandshake(admission.ErrEvicted)
		_ = c.closer.Wait(admission.RetryInterval) // its descriptor may be needed
	})
	defer watched.Done()
	// The handshake has a goroutine of its own, so that the place is freed on time
	// even if nothing can end a Read of the transport.
	go c.runHandshake(watched, nil, log)
	return c.HandshakeContext(ctx)
}
