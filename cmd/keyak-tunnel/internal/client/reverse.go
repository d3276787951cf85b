package client

import (
	"context"
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/internal/timing"
	"github.com/keyaknet/keyaknet/mux"
)

// A reverser has a server listen for the reverse forwards.
type reverser struct {
	awaitLink linkSource
	serving   context.Context
	log       *zap.Logger
}

// maintain keeps f open on each link in turn.
func (r *reverser) maintain(f *forward) {
	var previous endpoint.Addr
	for f.ctx.Err() == nil && r.serving.Err() == nil {
		l, err := r.awaitLink(f.ctx, 0, nil)
		if err != nil {
			return
		}
		ctx, cancel := context.WithCancel(f.ctx)
		stop := context.AfterFunc(l.retired, cancel)
		previous = r.keepOpen(ctx, l, f, previous)
		stop()
		cancel()
	}
}

// keepOpen asks for f on l until ctx ends, and returns where it last listened.
// Only the first request takes the address over, so that two live clients with
// one key settle on a holder and a standby. The server answers the standby's
// request when the holder goes.
func (r *reverser) keepOpen(ctx context.Context, l *clientLink, f *forward, previous endpoint.Addr) endpoint.Addr {
	log := r.log.With(zap.Stringer("mode", f.Mode), zap.Stringer("target", f.Target))
	defer f.setState(endpoint.Addr{}, nil)
	defer l.link.Discount()()
	var pause timing.Backoff
	var lastFailure string
	for takeOver := true; ; takeOver = false {
		addr := f.Listen
		if takeOver && previous != (endpoint.Addr{}) {
			addr.Port = previous.Port // a port that the server chose stays the same if it can
		}
		asked := time.Now()
		stream, reply, err := request.Listen(ctx, l.link, addr, f.id, takeOver)
		opened := err == nil
		if opened {
			previous = addr.Primary()
			if told, err := endpoint.ParseListen(reply.Address); err == nil {
				previous.Port = told.Port
				if addr.Host == endpoint.Localhost && told.IP().IsLoopback() {
					previous.Host = told.Host
				}
			}
			log.Info("forwarding", zap.Stringer("listen", previous))
			f.setState(previous, nil)
			err = awaitWithdrawal(ctx, stream)
			lastFailure = ""
		}
		f.setState(endpoint.Addr{}, err)
		refusal, refused := errors.AsType[*wire.Refusal](err)
		inUse := refused && refusal.Status == wire.InUse
		switch {
		case ctx.Err() != nil || l.toBlame(err) || err.Error() == lastFailure:
		case inUse && (opened || lastFailure == standingBy):
			if lastFailure != standingBy {
				log.Info(standingBy, zap.Stringer("listen", addr.Primary()), zap.Error(err))
			}
			lastFailure = standingBy
		default:
			lastFailure = err.Error()
			log.Warn("reverse forward refused; retrying", zap.Stringer("listen", addr.Primary()), zap.Error(err))
		}
		if opened || time.Since(asked) > timing.LongestPause {
			pause = timing.Backoff{} // the server has done the waiting
		}
		select {
		case <-time.After(pause.Next()):
		case <-ctx.Done():
			return previous
		}
	}
}

const standingBy = "reverse forward standing by"

// awaitWithdrawal holds a Listen stream open, and returns why it ended.
func awaitWithdrawal(ctx context.Context, stream *mux.Stream) error {
	defer stream.Close()
	defer context.AfterFunc(ctx, func() { stream.Close() })()
	if _, err := wire.ReadReply(stream); err != nil {
		return err
	}
	return wire.ErrMalformed // a second reply is never OK
}
