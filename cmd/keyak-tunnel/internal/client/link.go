package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/internal/timing"
	"github.com/keyaknet/keyaknet/mux"
)

// A clientLink is the client's end of a link.
type clientLink struct {
	*dialled
	ctx     context.Context // its end cuts the link
	cut     context.CancelCauseFunc
	retired context.Context // ends when the link takes nothing new
	retire  context.CancelFunc
}

func (l *clientLink) usable() bool {
	return l.retired.Err() == nil && l.session.Err() == nil && !link.Draining(l.session)
}

// A linkState is the outcome of the latest round of attempts.
type linkState struct {
	link    *clientLink
	failure *LinkError
	changed chan struct{} // closed by the next round
}

// maintainLink makes a new link whenever there is no usable one.
func (c *Client) maintainLink() {
	var pause timing.Backoff
	var lastFailure string
	for {
		d, failure := dialAny(c.Serving, c.cfg.Load(), c.Env, true)
		switch {
		case failure == nil:
			<-c.adopt(d).retired.Done()
			pause, lastFailure = timing.Backoff{}, ""
		case c.Serving.Err() == nil:
			c.publish(nil, failure)
			for _, err := range failure.causes {
				c.Metrics.LinkFailures.WithLabelValues(link.Reason(err)).Inc()
			}
			// An outage costs a line a minute, unless its cause changes.
			if text := failure.Error() + time.Now().Truncate(time.Minute).String(); text != lastFailure {
				lastFailure = text
				c.failures.Log(c.Log, zap.WarnLevel, "no link; retrying", zap.Error(failure))
			}
		}
		select {
		case <-time.After(pause.Next()):
		case <-c.reloads:
		case <-c.Serving.Done():
			return
		}
	}
}

func (c *Client) publish(l *clientLink, failure *LinkError) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if l != nil {
		c.links[l] = struct{}{}
		l.review(c.cfg.Load()) // a reload may have overtaken the handshake
	}
	close(c.state.changed)
	c.state = linkState{link: l, failure: failure, changed: make(chan struct{})}
}

func (c *Client) adopt(d *dialled) *clientLink {
	l := &clientLink{dialled: d}
	l.ctx, l.cut = context.WithCancelCause(c.Linked)
	l.retired, l.retire = context.WithCancel(c.Serving)
	down := c.LinkUp(l.server.String(), l.conn, zap.String("version", l.version))
	c.publish(l, nil)
	c.Work.Go(func() {
		link.AcceptStreams(l.session, func(stream *mux.Stream) { c.admit(l, stream) })
	})
	c.Work.Go(func() {
		stopCut := context.AfterFunc(l.ctx, l.reset)
		select {
		case <-l.retired.Done():
			_ = l.session.Shutdown(l.ctx)
		case <-l.session.Draining():
			// A server that has only run out of stream IDs leaves the closing to us.
			l.retire()
			_ = l.session.Shutdown(l.ctx)
		case <-l.session.Done():
		}
		l.retire()
		<-l.session.Done() // no Close: that would drop data that has arrived
		stopCut()
		down(link.Failure(l.ctx, l.session))
		c.mu.Lock()
		delete(c.links, l)
		c.mu.Unlock()
		l.cut(nil)
	})
	return l
}

// awaitLink returns a usable link, waiting up to limit if that is not zero. A
// limited wait also ends when a server turns down the keys.
func (c *Client) awaitLink(ctx context.Context, limit time.Duration) (*clientLink, error) {
	var expired <-chan time.Time
	for fresh := false; ; fresh = true {
		c.mu.Lock()
		state := c.state
		c.mu.Unlock()
		switch {
		case state.link != nil && state.link.usable():
			return state.link, nil
		case limit > 0 && fresh && state.failure != nil && state.failure.Keys():
			return nil, state.failure
		case limit > 0 && !fresh:
			expired = time.After(limit)
		}
		select {
		case <-state.changed:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-c.Serving.Done():
			return nil, wire.Refuse(wire.GoingAway, "the client is shutting down")
		case <-expired:
			if state.failure == nil {
				return nil, &LinkError{[]error{fmt.Errorf("no server answered within %v", limit)}}
			}
			return nil, state.failure
		}
	}
}

// toBlame reports whether a request failed because of its link, so that another
// link may do better. It then retires the link.
func (l *clientLink) toBlame(err error) bool {
	refusal, refused := errors.AsType[*wire.Refusal](err)
	switch {
	case refused && refusal.Status != wire.GoingAway:
		return false
	case !l.usable():
		return true
	case refused || errors.Is(err, mux.ErrGoingAway):
		l.retire()
		return true
	}
	return false
}
