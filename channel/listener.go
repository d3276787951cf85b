package channel

import (
	"cmp"
	"context"
	"errors"
	"net"
	"syscall"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/internal/admission"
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
// not returned.
func NewListener(inner net.Listener, cfg *Config) net.Listener {
	l := &listener{inner: inner, cfg: cfg, results: make(chan acceptResult)}
	l.ctx, l.stop = context.WithCancelCause(context.Background())
	if err := cfg.check(false); err != nil {
		l.stop(err)
		return l
	}
	l.pending = admission.NewQueue(cmp.Or(cfg.MaxHandshakes, defaultMaxHandshakes))
	l.log = admission.Sampled(cfg.Logger)
	go l.acceptLoop()
	return l
}

type listener struct {
	inner   net.Listener
	cfg     *Config
	log     *zap.Logger // sampled, since strangers choose how much there is to say
	pending *admission.Queue
	results chan acceptResult
	ctx     context.Context // its cause is what Accept returns from then on
	stop    context.CancelCauseFunc
}

type acceptResult struct {
	conn net.Conn
	err  error
}

func (l *listener) Addr() net.Addr { return l.inner.Addr() }

func (l *listener) Accept() (net.Conn, error) {
	if l.ctx.Err() == nil {
		select {
		case result := <-l.results:
			return result.conn, result.err
		case <-l.ctx.Done():
		}
	}
	return nil, context.Cause(l.ctx)
}

func (l *listener) Close() error {
	l.stop(net.ErrClosed)
	return l.inner.Close()
}

// offer hands result to an Accept call, unless the listener closes first.
func (l *listener) offer(result acceptResult) bool {
	select {
	case l.results <- result:
		return true
	case <-l.ctx.Done():
		return false
	}
}

func (l *listener) acceptLoop() {
	for l.ctx.Err() == nil {
		transport, err := l.inner.Accept()
		switch {
		case err == nil && l.pending.Enter(l.ctx):
			go l.admit(transport)
		case err == nil:
			transport.Close()
		case errors.Is(err, net.ErrClosed):
			l.stop(err)
		case isShortage(err):
			l.log.Warn("cannot accept a connection; retrying", zap.Error(err))
			l.pending.MakeRoom(l.ctx)
		default:
			l.offer(acceptResult{err: err})
		}
	}
}

// isShortage reports whether an error from Accept will pass by itself.
func isShortage(err error) bool {
	temporary, ok := errors.AsType[interface {
		error
		Temporary() bool
	}](err)
	return ok && temporary.Temporary() && !isTimeout(err) ||
		errors.Is(err, syscall.ENOBUFS) || errors.Is(err, syscall.ENOMEM)
}

// admit takes one client from its first byte to Accept. It keeps its place in
// the queue until then, so a server that stops accepting stops shaking hands.
func (l *listener) admit(transport net.Conn) {
	defer l.pending.Leave()
	conn := Server(transport, l.cfg)
	conn.started = true
	watched := l.pending.Watch(transport, func() { conn.abortHandshake(admission.ErrEvicted) })
	unwatch := context.AfterFunc(l.ctx, func() { conn.abortHandshake(net.ErrClosed) })
	conn.runHandshake(watched, l.log)
	unwatch()
	watched.Done()

	switch err := conn.Handshake(); {
	case err == nil:
		if !l.offer(acceptResult{conn: conn}) {
			_ = conn.Reset() // nobody read what it sent
		}
	case l.ctx.Err() != nil:
	case l.cfg.HandshakeFailed != nil:
		l.cfg.HandshakeFailed(conn.RemoteAddr(), err)
	default:
		_, unknownKey := errors.AsType[*UntrustedPeerError](err)
		admission.LogFailure(l.log, conn.RemoteAddr(), err, unknownKey)
	}
}
