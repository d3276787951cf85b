package flow

import (
	"context"
	"errors"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// openLimit is how long a flow waits for a stream, so that its first datagram can
// still arrive in time.
const openLimit = maxAge - queueAge

var errLinkBusy = wire.Refuse(wire.OverLimit, "the link is stalled, or flows come faster than it can open them")

// A Link is what the flows on one end of a link share.
type Link struct {
	session *mux.Session
	clock   clock
	pacer   *pacer
	opening chan struct{} // holds a token for the flow whose turn it is in open
}

// NewLink is called when session has just begun.
func NewLink(session *mux.Session) *Link {
	l := &Link{session: session, pacer: newPacer(func() { _, _ = session.Ping(context.Background()) })}
	l.opening = make(chan struct{}, 1)
	l.clock.began, l.clock.ask = time.Now().UnixMilli(), l.askClock
	return l
}

// open returns a stream for a flow. A session opens only so many in a round trip, so
// flows queue here, and a connection has just one of them to compete with.
func (l *Link) open(ctx context.Context) (stream *mux.Stream, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, openLimit, errLinkBusy)
	defer cancel()
	select {
	case l.opening <- struct{}{}:
		stream, err = l.session.Open(ctx)
		<-l.opening
	case <-ctx.Done():
	}
	switch {
	case stream != nil:
		return stream, nil
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case errors.Is(err, mux.ErrGoingAway):
		return nil, ErrLinkClosing
	}
	return nil, err
}

// AnswerClock serves a Clock request.
func (l *Link) AnswerClock(stream *mux.Stream) {
	_ = wire.Write(stream, wire.Message{Type: wire.Reply, Time: l.clock.stamp(time.Now())}) // a failed write makes Close a reset
	stream.Close()
}

func (l *Link) askClock() (uint32, error) {
	ctx, cancel := context.WithTimeout(context.Background(), askEvery)
	defer cancel()
	stream, err := l.session.Open(ctx)
	if err != nil {
		return 0, err
	}
	defer stream.Close()
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	if err := wire.Write(stream, wire.Message{Type: wire.Clock}); err != nil {
		return 0, err
	}
	reply, err := wire.ReadReply(stream)
	return reply.Time, err
}
