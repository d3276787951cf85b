// Package request makes and answers the request that begins each stream of a link.
package request

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

const (
	// Timeout is how long a new stream may go without its request, and a SOCKS
	// visitor without naming its target. The time for which a link is away counts
	// neither towards this nor towards replyTimeout.
	Timeout = 30 * time.Second

	// replyTimeout exceeds any connect_timeout. A dead link is noticed sooner,
	// so it matters only against a peer that is alive and does not answer.
	replyTimeout = 2 * time.Minute
)

// ErrLost is from a request that was given up, since its link is probably gone.
var ErrLost = errors.New("the link is away, and takes no new connections")

// Send opens a stream with m, and returns it if the peer answers OK. ctx
// limits only the wait for that answer.
func Send(ctx context.Context, l *link.Link, m wire.Message) (*mux.Stream, wire.Message, error) {
	p, err := Start(ctx, l, m)
	if err != nil {
		return nil, wire.Message{}, err
	}
	stop := context.AfterFunc(l.Lost, p.abort)
	reply, err := p.Reply()
	if !stop() {
		err = ErrLost
	}
	if err != nil {
		return nil, wire.Message{}, err
	}
	return p.Stream, reply, nil
}

// A Pending is a request that has not been answered yet.
type Pending struct {
	Stream *mux.Stream

	ctx                   context.Context
	stopCancel, stopTimer func() bool
	writeErr              error
}

// Start is the first half of Send, for a caller who writes data behind the request.
// Reply must follow.
func Start(ctx context.Context, l *link.Link, m wire.Message) (*Pending, error) {
	stream, err := l.Session.Open(ctx)
	if err != nil {
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	p := &Pending{Stream: stream, ctx: ctx}
	p.stopCancel, p.stopTimer = context.AfterFunc(ctx, p.abort), l.AfterFunc(replyTimeout, p.abort)
	p.writeErr = wire.Write(stream, m)
	return p, nil
}

func (p *Pending) abort() { _ = p.Stream.Reset() }

// Reply waits for the answer, and resets the stream unless that is OK.
func (p *Pending) Reply() (reply wire.Message, err error) {
	if err = p.writeErr; err == nil {
		reply, err = wire.ReadReply(p.Stream)
	}
	switch wanted, inTime := p.stopCancel(), p.stopTimer(); {
	case !wanted:
		err = context.Cause(p.ctx)
	case !inTime:
		err = wire.Refuse(wire.Failed, "the other end did not answer within %v", replyTimeout)
	case errors.Is(err, wire.ErrMalformed), errors.Is(err, wire.ErrUnsupported):
		err = wire.Refuse(wire.Failed, "the other end's answer: %v", err)
	}
	if err != nil {
		p.abort()
	}
	return reply, err
}

// Read reads the first message of a stream that the peer has opened on l.
func Read(l *link.Link, stream *mux.Stream) (wire.Message, error) {
	stop := l.AfterFunc(Timeout, func() { _ = stream.Reset() })
	m, err := wire.Read(stream)
	switch {
	case !stop():
		err = fmt.Errorf("no request came within %v", Timeout)
	case errors.Is(err, wire.ErrUnsupported):
		err = wire.Refuse(wire.Unsupported, "%v", err)
	case m.Type != wire.Hello:
		l.NoteArrival()
	}
	return m, err
}

// Unsupported is the refusal of a request that this end does not serve.
func Unsupported(m wire.Message) error {
	return wire.Refuse(wire.Unsupported, "message type %d is not supported by the other end; upgrade it", m.Type)
}

// Confirm tells the peer that app is connected. If that fails, or err is set, or ctx
// ends while the link has no room for the reply, it resets app.
func Confirm(ctx context.Context, stream *mux.Stream, app net.Conn, err error) (net.Conn, error) {
	if err == nil {
		stop := context.AfterFunc(ctx, func() { _ = stream.Reset() })
		if err = wire.Write(stream, wire.Message{Type: wire.Reply}); !stop() {
			err = context.Cause(ctx)
		}
	}
	if err != nil {
		app.Close()
		return nil, err
	}
	return app, nil
}

// Refuse ends a stream. The peer learns the text of the Refusal within err, and
// nothing that has been wrapped around it.
func Refuse(stream *mux.Stream, err error) {
	refusal, ok := errors.AsType[*wire.Refusal](err)
	if !ok {
		_ = stream.Reset()
		return
	}
	_ = wire.Write(stream, refusal.Message()) // a failed write makes Close a reset
	stream.Close()
}
