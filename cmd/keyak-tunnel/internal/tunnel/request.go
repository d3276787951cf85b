package tunnel

import (
	"context"
	"errors"
	"net"
	"os"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// request opens a stream with m, and returns it if the peer answers OK. ctx
// limits only the wait for that answer.
func request(ctx context.Context, session *mux.Session, m wire.Message) (*mux.Stream, wire.Message, error) {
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

// readRequest reads the first message of a stream that the peer has opened.
func readRequest(stream *mux.Stream) (wire.Message, error) {
	_ = stream.SetReadDeadline(time.Now().Add(requestTimeout))
	m, err := wire.Read(stream)
	_ = stream.SetReadDeadline(time.Time{})
	if errors.Is(err, wire.ErrUnsupported) {
		err = wire.Refuse(wire.Unsupported, "%v", err)
	}
	return m, err
}

func unsupported(m wire.Message) error {
	return wire.Refuse(wire.Unsupported, "message type %d is not supported by the other end; upgrade it", m.Type)
}

// confirm tells the peer that app is connected. If that fails, or err is set, it
// resets app.
func confirm(stream *mux.Stream, app net.Conn, err error) (net.Conn, error) {
	if err == nil {
		err = wire.Write(stream, wire.Message{Type: wire.Reply})
	}
	if err != nil {
		app.Close()
		return nil, err
	}
	return app, nil
}

// refuse ends a stream. The peer learns the text of the Refusal within err, and
// nothing that has been wrapped around it.
func refuse(stream *mux.Stream, err error) {
	refusal, ok := errors.AsType[*wire.Refusal](err)
	if !ok {
		_ = stream.Reset()
		return
	}
	_ = wire.Write(stream, refusal.Message()) // a failed write makes Close a reset
	stream.Close()
}

// whileOpen returns a context that also ends when stream breaks, so that no
// work goes on for a peer that has stopped waiting.
func whileOpen(ctx context.Context, stream *mux.Stream) (_ context.Context, release func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(stream.Context(), func() { cancel(context.Cause(stream.Context())) })
	return ctx, func() {
		stop()
		cancel(nil)
	}
}
