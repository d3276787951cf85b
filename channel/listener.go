package channel

import (
	"cmp"
	"context"
	"errors"
	"net"
	"sync/atomic"
	"syscall"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/internal/admission"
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
	calls   atomic.Uint64   // how often Accept has been called
	ctx     context.Context // its cause is what Accept returns from then on
	stop    context.CancelCauseFunc
}

type acceptResult struct {
	conn  net.Conn
	err   error
	calls uint64 // listener.calls when inner was asked
}

func (l *listener) Addr() net.Addr { return l.inner.Addr() }

func (l *listener) Accept() (net.Conn, error) {
	for call := l.calls.Add(1); l.ctx.Err() == nil; {
		select {
		case result := <-l.results:
			// A timeout from before this call may be of a deadline that has since
			// been moved. If it has not, inner will time out again.
			if result.calls >= call || !netconn.IsDeadline(result.err) {
				return result.conn, result.err
			}
		case <-l.ctx.Done():
		}
	}
	return nil, context.Cause(l.ctx)
}

func (l *listener) Close() error {
	l.stop(net.ErrClosed)
	var err error
	closed := make(chan struct{})
	go func() {
		defer close(closed)
		err = l.inner.Close()
	}()
	if !netconn.Await(closed, closeTimeout) {
		return errListenerBlocked
	}
	return err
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
		calls := l.calls.Load()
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
			l.offer(acceptResult{err: err, calls: calls})
		}
	}
}

// isShortage reports whether an error from Accept will pass by itself.
func isShortage(err error) bool {
	temporary, ok := errors.AsType[interface {
		error
		Temporary() bool
	}](err)
	return ok && temporary.Temporary() && !netconn.IsDeadline(err) ||
		errors.Is(err, syscall.ENOBUFS) || errors.Is(err, syscall.ENOMEM)
}

// admit takes one client from its first byte to Accept. It keeps its place in
// the queue until then, so a server that stops accepting stops shaking hands.
func (l *listener) admit(transport net.Conn) {
	defer l.pending.Leave()
	conn := Server(transport, l.cfg)
	conn.started = true
	watched := l.pending.Watch(conn.handshakeTransport(), func() {
		conn.abortHandshake(admission.ErrEvicted)
		_ = conn.closer.Wait(admission.RetryInterval) // its descriptor may be needed
	})
	// The handshake has a goroutine of its own, so that the place is freed on time
	// even if nothing can end a Read of the transport.
	go conn.runHandshake(watched, l.log)
	err := conn.HandshakeContext(l.ctx)
	watched.Done()

	switch {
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
