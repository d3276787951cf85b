// Package link holds what both roles know about a link: one secure connection
// between a client and a server, with a mux session on it.
package link

import (
	"context"
	"errors"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/mux"
)

// SpareStreams is how many streams beyond its limits a peer may have, so that it
// can be told why they are refused.
const SpareStreams = 1024

// Failure returns why a session has ended, or nil if that was announced. ctx
// is the one that cuts it.
func Failure(ctx context.Context, session *mux.Session) error {
	switch err := session.Err(); {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, mux.ErrLinkLost) && !Draining(session):
		return err
	}
	return nil
}

// MuxConfig leaves the counting of streams to this package, whose limits can
// change while a link is up.
func MuxConfig(cfg *config.Common, log *zap.Logger) *mux.Config {
	return &mux.Config{MaxStreams: 2*config.MaxLimit + SpareStreams, LinkTimeout: cfg.LinkTimeout, Logger: log}
}

// AcceptStreams passes on the peer's streams until there can be no more.
func AcceptStreams(session *mux.Session, handle func(*mux.Stream)) {
	for {
		stream, err := session.AcceptStream(context.Background())
		if err != nil {
			return
		}
		handle(stream)
	}
}

// Draining reports whether the other end has announced that it is leaving.
func Draining(session *mux.Session) bool {
	select {
	case <-session.Draining():
		return true
	default:
		return false
	}
}
