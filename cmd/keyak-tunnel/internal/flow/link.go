package flow

import (
	"context"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// A Link is what the flows on one end of a link share.
type Link struct {
	session *mux.Session
	clock   clock
	pacer   *pacer
}

// NewLink is called when session has just begun.
func NewLink(session *mux.Session) *Link {
	l := &Link{session: session, pacer: newPacer(func() { _, _ = session.Ping(context.Background()) })}
	l.clock.began, l.clock.ask = time.Now().UnixMilli(), l.askClock
	return l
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
