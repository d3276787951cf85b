package relay

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/errno"
	"github.com/keyaknet/keyaknet/mux"
)

// A relay learns of its socket's death from a read or a write. It makes neither
// once the application has half-closed, or while the far one takes no data, so it
// also asks the kernel every watchInterval.
const (
	watchInterval = 2 * time.Second

	// fitsInSocket is how much the far end can hand to its kernel, whether or not
	// its application reads.
	fitsInSocket = 64 << 10

	// abortWindow is less than the time after which TCP's keep-alive first probes
	// a socket. A reset that comes sooner after a FIN is the application's own.
	abortWindow = 10 * time.Second
)

var errAppLeft = errors.New("the application at this end has gone")

// deliveryGrace returns how long the stream stays after an application has finished
// sending and then closed. That is the usual end of a download, and a reset would
// leave a slow reader only flushLimit for the part that waits at the far end. How
// much waits there cannot be seen from here.
func deliveryGrace(sent int64) time.Duration {
	if sent <= fitsInSocket {
		return 0
	}
	return parkLimit
}

// startWatch begins asking after the application's socket, until stop.
func (r *relay) startWatch() (stop func()) {
	app, ok := r.app.(syscall.Conn)
	if !ok {
		return func() {}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	var timer *time.Timer // nil once stopped; r.mu guards it
	timer = time.AfterFunc(watchInterval, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if !r.keptAlive {
			r.keptAlive = true
			socket.KeepAlive(r.app)
		}
		switch {
		case timer == nil:
		case r.parked > 0:
			if r.parked -= timePresent(r.stream, watchInterval); r.parked > 0 {
				timer.Reset(watchInterval)
			} else {
				_ = r.stream.SetDeadline(time.Now())
			}
		case r.failure.Err == nil && (!r.noticeDeath(app) || r.parked > 0):
			timer.Reset(watchInterval)
		}
	})
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		timer.Stop()
		timer = nil
	}
}

// noticeDeath reports whether the socket is dead, and then sets the time at which
// send and receive give the stream up. r.mu is held, so that confirmEOF finds an
// error that has been taken from the socket here.
func (r *relay) noticeDeath(app syscall.Conn) bool {
	dead, cause := socket.HungUp(app)
	if !dead || cause == nil && r.receivedAll { // that is both sides' orderly end
		return false
	}
	r.death = errAppLeft
	if cause != nil {
		r.death = fmt.Errorf("%w: %w", errAppLeft, cause)
	}
	_, isTCP := r.app.(*net.TCPConn)
	var grace time.Duration
	switch {
	case !r.sentAll && cause != nil && !errors.Is(cause, errno.EPIPE): // no FIN came first
		r.unfinished, grace = true, flushLimit
	case !r.sentAll:
		grace = parkLimit
	case !isTCP || time.Since(r.sentAllAt) > abortWindow:
		grace = deliveryGrace(r.sent)
	}
	if grace == parkLimit {
		r.parked = grace
	} else {
		_ = r.stream.SetDeadline(time.Now().Add(grace))
	}
	return true
}

// timePresent returns how much of the last interval counts against the time to deliver
// stream's data, which is none while its link is away.
func timePresent(stream *mux.Stream, interval time.Duration) time.Duration {
	if link, ok := stream.Session().NetConn().(interface{ Away() bool }); ok && link.Away() {
		return 0
	}
	return interval
}

// watchOutput returns a channel that is closed when grace has passed since the
// reader of out went, not counting the time for which stream's link is away.
func watchOutput(ctx context.Context, out io.Writer, stream *mux.Stream, grace time.Duration) <-chan struct{} {
	file, ok := out.(syscall.Conn)
	if !ok {
		return nil
	}
	gone := make(chan struct{})
	wait := func(d time.Duration) bool {
		select {
		case <-time.After(d):
			return true
		case <-ctx.Done():
			return false
		}
	}
	go func() {
		for wait(watchInterval) {
			if dead, _ := socket.HungUp(file); dead {
				for grace > 0 && wait(watchInterval) {
					grace -= timePresent(stream, watchInterval)
				}
				if grace <= 0 {
					close(gone)
				}
				return
			}
		}
	}()
	return gone
}
