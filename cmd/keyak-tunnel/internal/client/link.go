package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
	"github.com/keyaknet/keyaknet/resume"
)

// A clientLink is the client's end of a link.
type clientLink struct {
	*dialled
	ctx     context.Context // its end cuts the link
	cut     context.CancelCauseFunc
	retired context.Context // ends when the link takes nothing new
	retire  context.CancelFunc
}

// active reports whether the link takes new connections, now or when it is back.
func (l *clientLink) active() bool {
	return l.retired.Err() == nil && l.Session.Err() == nil && !l.Draining()
}

func (l *clientLink) usable() bool { return l.active() && !l.Away() }

// assign notes that l carries the connection or flow of record.
func (l *clientLink) assign(record *node.Connection) {
	record.Peer, record.LinkCut = l.server.String(), l.ctx
}

// activeLinks returns the active links, oldest first, and a channel that is closed
// at the next change.
func (c *Client) activeLinks() (_ []*clientLink, changed <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.links), func(l *clientLink) bool { return !l.active() }), c.changed
}

// changeLinks runs f, which may be nil, under c.mu, and wakes all who wait for a
// change in the links.
func (c *Client) changeLinks(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f != nil {
		f()
	}
	close(c.changed)
	c.changed = make(chan struct{})
}

// adopt puts d to use, until it ends.
func (c *Client) adopt(d *dialled) {
	l := &clientLink{dialled: d}
	l.ctx, l.cut = context.WithCancelCause(c.Linked)
	l.retired, l.retire = context.WithCancel(c.Serving)
	report := c.LinkUp(l.server.String(), l.Link, zap.String("version", l.version))
	c.reportAbsences(d)
	l.Watch(func(e resume.Event) {
		if e.Kind == resume.OtherServer {
			l.retire()
		}
		report.Event(e)
		c.changeLinks(nil)
	})
	c.changeLinks(func() {
		c.links, c.failure = append(c.links, l), nil
		l.review(c.cfg.Load()) // a reload may have overtaken the handshake
	})
	c.Work.Go(func() {
		l.AcceptStreams(func(stream *mux.Stream) { c.admit(l, stream) })
	})
	c.Work.Go(func() {
		stopCut := context.AfterFunc(l.ctx, l.Reset)
		select {
		case <-l.retired.Done():
		case <-l.Session.Draining(): // a server that has only run out of stream IDs leaves the closing to us
		case <-l.Session.Done():
		}
		c.changeLinks(l.retire)
		if l.Session.Err() == nil {
			l.Drain(l.ctx)
		}
		l.Wait() // no Close: that would drop data that has arrived
		stopCut()
		report.Down(l.Failure(l.ctx))
		c.changeLinks(func() {
			c.links = slices.DeleteFunc(c.links, func(other *clientLink) bool { return other == l })
		})
		l.cut(nil)
	})
}

// awaitLink returns the least busy of the usable links. If limit is not zero, it
// waits for that long while there is not even one that is away, and stops early if
// a server turns down the keys.
func (c *Client) awaitLink(ctx context.Context, limit time.Duration) (*clientLink, error) {
	var expired <-chan time.Time
	var stale *LinkError // from before the wait
	for first := true; ; first = false {
		c.mu.Lock()
		l, changed, failure := link.LeastBusy(c.links, (*clientLink).usable), c.changed, c.failure
		away := l == nil && slices.ContainsFunc(c.links, (*clientLink).active)
		c.mu.Unlock()
		if first {
			stale = failure
		}
		switch {
		case l != nil:
			return l, nil
		case limit == 0 || away:
			expired = nil
		case failure != nil && failure != stale && failure.Keys():
			return nil, failure
		case expired == nil:
			expired = time.After(limit)
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-c.Serving.Done():
			return nil, wire.Refuse(wire.GoingAway, "the client is shutting down")
		case <-expired:
			if failure == nil {
				return nil, &LinkError{[]error{fmt.Errorf("no server answered within %v", limit)}}
			}
			return nil, failure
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
	case !l.active():
		return true
	case refused || errors.Is(err, mux.ErrGoingAway):
		l.retire()
		return true
	}
	return false
}
