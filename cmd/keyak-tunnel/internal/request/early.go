package request

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/netconn"
	"github.com/keyaknet/keyaknet/mux"
)

// maxEarly is the most that is sent before the reply. It is a little more than a
// new TCP connection sends in its first round trip.
const maxEarly = 16 << 10

// An Early sends a visitor's first bytes behind the request, which saves a round
// trip. It keeps them, so that the request can be made again on another link if they
// have certainly reached no target.
//
// It does so only on a link that can resume. Any other would leave the bytes in
// doubt each time that it failed, and cost a visitor who could have been saved.
type Early struct {
	visitor net.Conn
	state   *atomic.Int32 // of the latest request

	// These belong to pump while it runs.
	buf        *bufpool.Buffer
	read, sent int
	readErr    error
}

// The states of the bytes behind a request.
const (
	unsent   int32 = iota // no byte can have reached a target
	inDoubt               // some may have
	withheld              // the request has been given up before any was sent
)

// NewEarly returns an Early that reads visitor, unless that is nil. Finish must follow.
func NewEarly(visitor net.Conn) *Early { return &Early{visitor: visitor} }

// Send is the package's Send, with the visitor's bytes behind m.
func (e *Early) Send(ctx context.Context, l *link.Link, m wire.Message) (*mux.Stream, error) {
	e.sent, e.state = 0, new(atomic.Int32)
	p, err := Start(ctx, l, m)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, p.abort)() // the bytes may wait for the link for longer than the reply
	if err := e.awaitReply(l, p); err != nil {
		if refusal, refused := errors.AsType[*wire.Refusal](err); refused && refusal.Status == wire.GoingAway || errors.Is(err, mux.ErrRefused) {
			e.state.Store(unsent)
		}
		return nil, err
	}
	e.flush(p.Stream)
	if e.readErr != nil { // the kernel reports it only once, so no relay would learn of it
		p.abort()
		return nil, e.readErr
	}
	return p.Stream, nil
}

func (e *Early) awaitReply(l *link.Link, p *Pending) error {
	state := e.state
	withhold := func() bool { return state.CompareAndSwap(unsent, withheld) || state.Load() == withheld }
	stopWatching := context.AfterFunc(l.Lost, func() {
		if withhold() {
			p.abort()
		}
	})
	stopPump := func() {}
	if e.visitor != nil && l.Resumable() {
		stopPump = e.startPump(p.Stream)
	}
	_, err := p.Reply()
	stopPump()
	if !stopWatching() && withhold() {
		p.abort()
		return ErrLost
	}
	return err
}

func (e *Early) startPump(stream *mux.Stream) (stop func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		e.pump(stream)
	}()
	return func() {
		_ = e.visitor.SetReadDeadline(netconn.LongAgo)
		<-done
		_ = e.visitor.SetReadDeadline(time.Time{})
	}
}

// pump passes on what the visitor sends, until a read or a write fails.
func (e *Early) pump(stream *mux.Stream) {
	if e.buf == nil {
		e.buf = bufpool.Get(maxEarly)
	}
	for e.flush(stream) && e.read < maxEarly && e.readErr == nil {
		n, err := e.visitor.Read(e.buf.B[e.read:maxEarly])
		e.read += n
		switch {
		case errors.Is(err, io.EOF), errors.Is(err, os.ErrDeadlineExceeded):
			return // the relay will read the EOF again
		case err != nil:
			e.readErr = err
		}
	}
}

// flush writes what has been read and not sent. If it fails, stream takes no more.
func (e *Early) flush(stream *mux.Stream) bool {
	if e.sent == e.read {
		return true
	}
	if e.state.CompareAndSwap(unsent, inDoubt); e.state.Load() == withheld {
		return false
	}
	n, err := stream.Write(e.buf.B[e.sent:e.read])
	e.sent += n
	return err == nil
}

// MayRepeat reports, after a Send has failed, whether another is safe.
func (e *Early) MayRepeat() bool { return e.state.Load() != inDoubt }

// Finish frees the bytes, and returns how many the last Send has sent.
func (e *Early) Finish() (sent int64) {
	e.buf.Release()
	return int64(e.sent)
}
