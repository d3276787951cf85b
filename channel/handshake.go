package channel

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/handshake"
	"github.com/keyaknet/keyaknet/internal/pki"
	"github.com/keyaknet/keyaknet/internal/rawsock"
	"github.com/keyaknet/keyaknet/internal/route"
)

// Handshake runs the handshake, unless it has run. It returns nil only if each
// end has accepted the other. A failed handshake closes the transport.
//
// If the read or write deadline expires first, Handshake returns that error
// while the handshake goes on, up to Config.HandshakeTimeout.
func (c *Conn) Handshake() error {
	return c.HandshakeContext(context.Background())
}

// HandshakeContext is like Handshake, and fails the handshake if ctx ends first.
// After that, ctx has no effect on the connection.
func (c *Conn) HandshakeContext(ctx context.Context) error {
	return c.awaitHandshake(ctx, &c.readDeadline, &c.writeDeadline)
}

// awaitHandshake starts the handshake on a goroutine of its own, and waits for
// it under the given deadlines of c. That way a caller's deadline ends its wait
// and nothing else, whichever way the handshake is moving bytes at the time.
func (c *Conn) awaitHandshake(ctx context.Context, deadlines ...*deadline) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.err == nil && (!c.state.HandshakeComplete || c.inHook) {
		if ctx.Err() != nil {
			c.mu.Unlock()
			c.abortHandshake(ctx.Err())
			c.mu.Lock()
			break
		}
		if !c.started {
			c.started = true
			go c.runHandshake(c.handshakeTransport(), route.FromContext(ctx), c.cfg.logger())
		}
		var first deadline
		for _, d := range deadlines {
			if first.at.IsZero() || !d.at.IsZero() && d.at.Before(first.at) {
				first = *d
			}
		}
		if first.expired() {
			return os.ErrDeadlineExceeded
		}
		c.waitForChange(ctx, first.at)
	}
	return c.err
}

// waitForChange releases c.mu until notify is called, ctx ends, or it is limit.
func (c *Conn) waitForChange(ctx context.Context, limit time.Time) {
	if c.changed == nil {
		c.changed = make(chan struct{})
	}
	changed := c.changed
	c.mu.Unlock()
	defer c.mu.Lock()
	var expired <-chan time.Time
	if !limit.IsZero() {
		expired = time.After(time.Until(limit))
	}
	select {
	case <-changed:
	case <-expired:
	case <-ctx.Done():
	}
}

// runHandshake performs the handshake over rw, which is the transport or a thin
// wrapper of it, and leaves the outcome in c. attempt may be nil.
func (c *Conn) runHandshake(rw io.ReadWriter, attempt *route.Attempt, log *zap.Logger) {
	if err := c.cfg.check(c.isClient); err != nil {
		c.fail(err)
		return
	}
	began, limit := time.Now(), c.cfg.handshakeTimeout()
	timer := time.AfterFunc(limit, func() { c.abortHandshake(handshakeTimeoutError{limit}) })
	result, g, err := c.exchange(rw, attempt, log)
	timer.Stop()
	if err != nil {
		log.Debug("handshake failed", zap.Error(err))
		c.fail(err)
		return
	}
	if entry := log.Check(zap.DebugLevel, "handshake complete"); entry != nil {
		entry.Write(zap.Stringer("peer", result.Peer), zap.String("pattern", result.Pattern),
			zap.Stringer("instance", result.Instance), zap.String("protocol", result.Protocol))
	}
	if c.establish(result, g) && c.cfg.HandshakeDone != nil {
		c.cfg.HandshakeDone(c.RemoteAddr(), c.ConnectionState(), time.Since(began))
		c.mu.Lock()
		defer c.mu.Unlock()
		c.inHook = false
		c.notify()
	}
}

// exchange runs the handshake under the config of the moment.
func (c *Conn) exchange(rw io.ReadWriter, attempt *route.Attempt, log *zap.Logger) (result *handshake.Result, _ grounds, err error) {
	cfg := c.cfg
	if cfg.GetConfig != nil {
		if cfg = cfg.GetConfig(); cfg == nil {
			return nil, grounds{}, errors.New("keyaknet: Config.GetConfig returned nil")
		}
		if err := cfg.checkListNames(); err != nil {
			return nil, grounds{}, err
		}
	}
	var listed bool
	if keys := cfg.forHandshake(&listed); c.isClient {
		result, err = c.shakeAsClient(rw, keys, attempt)
	} else {
		result, err = handshake.Server(rw, keys)
	}
	if c.cfg.Logger != nil { // else the news is left for a config that has one
		cfg.logStaleFiles(log)
	}
	if err != nil {
		return nil, grounds{}, err
	}
	return result, cfg.groundsOf(result, listed), nil
}

// establish puts the result to use and reports true, unless the connection has
// ended meanwhile, or the grounds for accepting the peer are gone.
func (c *Conn) establish(result *handshake.Result, g grounds) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	var name string
	if c.err == nil {
		var err error
		if name, c.unwatch, err = g.watch(result.Peer, c); err != nil {
			c.end(err)
			c.closer.Cut()
		}
	}
	if c.err != nil {
		result.Wipe()
		return false
	}
	c.grounds, c.inHook = g, c.cfg.HandshakeDone != nil
	c.in.cipher = recordCipher{Direction: result.Receive}
	c.out.cipher = recordCipher{Direction: result.Send}
	c.state = ConnectionState{
		HandshakeComplete:  true,
		Peer:               result.Peer,
		PeerName:           name,
		certificates:       pki.NewHandle(g.link),
		Pattern:            result.Pattern,
		Instance:           result.Instance,
		NegotiatedProtocol: result.Protocol,
		exporter:           result.Exporter,
	}
	// A transport that cannot take a deadline still carries data.
	_ = c.passDeadlines(c.readDeadline, c.writeDeadline)
	c.notify()
	return true
}

// abortHandshake fails the connection, unless the handshake has won the race.
func (c *Conn) abortHandshake(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.state.HandshakeComplete && c.end(err) {
		c.closer.Cut()
	}
}

// handshakeTransport returns what to run the handshake over. A socket's own
// methods could not be interrupted if the program had put it into blocking mode.
func (c *Conn) handshakeTransport() io.ReadWriter {
	if c.socket != nil {
		return rawsock.ReadWriter{Socket: c.socket}
	}
	return c.transport
}
