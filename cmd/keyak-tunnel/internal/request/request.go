// Package request makes and answers the request that begins each stream of a link.
package request

import (
	"context"
	"errors"
	"net"
	"os"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

const (
	// Timeout is how long a new stream may go without its request, and a SOCKS
	// visitor without naming its target.
	Timeout = 30 * time.Second

	// replyTimeout exceeds any connect_timeout. A dead link is noticed sooner,
	// so it matters only against a peer that is alive and does not answer.
	replyTimeout = 2 * time.Minute
)

// Send opens a stream with m, and returns it if the peer answers OK. ctx
// limits only the wait for that answer.
func Send(ctx context.Context, session *mux.Session, m wire.Message) (*mux.Stream, wire.Message, error) {
	stream, err := session.Open(ctx)
	if err != nil {
		return nil, wire.Message{}, err
	}
	stop := context.AfterFunc(ctx, func() { _ = stream.Reset() })
	_ = stream.SetDeadline(time.Now().Add(replyTimeout))
	var reply wire.Message
	if err = wire.Write(stream, m); err == nil {
		reply, err = wire.ReadReply(stream)
	}
	switch {
	case !stop():
		err = context.Cause(ctx)
	case errors.Is(err, os.ErrDeadlineExceeded) && session.Err() == nil:
		err = wire.Refuse(wire.Failed, "the other end did not answer within %v", replyTimeout)
	case errors.Is(err, wire.ErrMalformed), errors.Is(err, wire.ErrUnsupported):
		err = wire.Refuse(wire.Failed, "the other end's answer: %v", err)
	}
	if err != nil {
		_ = stream.Reset()
		return nil, wire.Message{}, err
	}
	_ = stream.SetDeadline(time.Time{})
	return stream, reply, nil
}

// Read reads the first message of a stream that the peer has opened.
func Read(stream *mux.Stream) (wire.Message, error) {
	_ = stream.SetReadDeadline(time.Now().Add(Timeout))
	m, err := wire.Read(stream)
	_ = stream.SetReadDeadline(time.Time{})
	if errors.Is(err, wire.ErrUnsupported) {
		err = wire.Refuse(wire.Unsupported, "%v", err)
	}
	return m, err
}

// Unsupported is the refusal of a request that this end does not serve.
func Unsupported(m wire.Message) error {
	return wire.Refuse(wire.Unsupported, "message type %d is not supported by the other end; upgrade it", m.Type)
}

// Confirm tells the peer that app is connected. If that fails, or err is set, it
// resets app.
func Confirm(stream *mux.Stream, app net.Conn, err error) (net.Conn, error) {
	if err == nil {
		err = wire.Write(stream, wire.Message{Type: wire.Reply})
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
