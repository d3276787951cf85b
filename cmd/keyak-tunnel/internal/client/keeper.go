package client

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/lifecycle"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
	"github.com/keyaknet/keyaknet/resume"
)

// A keeper keeps as many links as the settings ask for, and chooses among them.
type keeper struct {
	dialler  dialler
	life     *lifecycle.Stages
	reporter *report.Reporter
	failures *report.Throttle
	reloads  chan struct{}                  // ends the pause between attempts
	admit    func(*clientLink, *mux.Stream) // takes the streams that a server opens

	mu      sync.Mutex    // guards the rest
	links   []*clientLink // oldest first, with those that are draining
	failure *LinkError    // of the latest round of attempts, until one succeeds
	changed chan struct{} // closed and replaced by change
}

func newKeeper(d dialler, life *lifecycle.Stages, reporter *report.Reporter) *keeper {
	_, _ = rand.Read(d.group[:]) // it never fails
	return &keeper{
		dialler: d, life: life, reporter: reporter, failures: report.NewThrottle(),
		reloads: make(chan struct{}, 1), changed: make(chan struct{}),
	}
}

// start keeps links until the client stops.
func (k *keeper) start(admit func(*clientLink, *mux.Stream)) {
	k.admit = admit
	k.life.Go(k.maintainLink)
	k.life.Go(k.maintainMoreLinks)
}

// review ends the links that cfg, which is in force, would not have made.
func (k *keeper) review(cfg *config.Client) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, l := range k.links {
		l.review(cfg)
	}
}

// wake has k act on a reload at once: the servers or the number of links may have changed.
func (k *keeper) wake() {
	select {
	case k.reloads <- struct{}{}:
	default:
	}
	k.change(nil)
}

// ready returns why no link is usable, if none is.
func (k *keeper) ready() error {
	k.mu.Lock()
	defer k.mu.Unlock()
	switch active := slices.IndexFunc(k.links, (*clientLink).active); {
	case slices.ContainsFunc(k.links, (*clientLink).usable):
		return nil
	case active >= 0:
		return k.links[active].absence.explain(fmt.Errorf("%w: the link is away", link.ErrNoLink))
	case k.failure != nil:
		return fmt.Errorf("%w: %w", link.ErrNoLink, k.failure)
	}
	return link.ErrNoLink
}

// live returns the links whose sessions have not ended.
func (k *keeper) live() []*clientLink {
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(k.links), func(l *clientLink) bool { return l.link.Session.Err() != nil })
}

// activeLinks returns the active links, oldest first, and a channel that is closed
// at the next change.
func (k *keeper) activeLinks() (_ []*clientLink, changed <-chan struct{}) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(k.links), func(l *clientLink) bool { return !l.active() }), k.changed
}

// change runs f, which may be nil, under k.mu, and wakes all who wait for a
// change in the links.
func (k *keeper) change(f func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if f != nil {
		f()
	}
	close(k.changed)
	k.changed = make(chan struct{})
}

// adopt puts l to use, until it ends.
func (k *keeper) adopt(l *clientLink) {
	l.ctx, l.cut = context.WithCancelCause(k.life.Linked)
	l.retired, l.retire = context.WithCancel(k.life.Serving)
	record := k.reporter.LinkUp(l.server.String(), l.link, zap.String("version", l.version))
	k.reportAbsences(l)
	l.link.Watch(func(e resume.Event) {
		if e.Kind == resume.OtherServer {
			l.retire()
		}
		record.Event(e)
		k.change(nil)
	})
	k.change(func() {
		k.links, k.failure = append(k.links, l), nil
		l.review(k.dialler.config()) // a reload may have overtaken the handshake
	})
	k.life.Go(func() {
		l.link.AcceptStreams(func(stream *mux.Stream) { k.admit(l, stream) })
	})
	k.life.Go(func() {
		stopCut := context.AfterFunc(l.ctx, l.link.Reset)
		select {
		case <-l.retired.Done():
		case <-l.link.Session.Draining(): // a server that has only run out of stream IDs leaves the closing to us
		case <-l.link.Session.Done():
		}
		k.change(l.retire)
		if l.link.Session.Err() == nil {
			l.link.Drain(l.ctx)
		}
		l.link.Wait() // no Close: that would drop data that has arrived
		stopCut()
		record.Down(l.link.Failure(l.ctx))
		k.change(func() {
			k.links = slices.DeleteFunc(k.links, func(other *clientLink) bool { return other == l })
		})
		l.cut(nil)
	})
}

// await is a [linkSource] that returns the least busy of the usable links. A wait with
// a limit stops early if a server turns down the keys.
func (k *keeper) await(ctx context.Context, limit time.Duration) (*clientLink, error) {
	var expired <-chan time.Time
	var stale *LinkError // from before the wait
	for first := true; ; first = false {
		k.mu.Lock()
		l, changed, failure := link.LeastBusy(k.links, (*clientLink).candidate), k.changed, k.failure
		away := l == nil && slices.ContainsFunc(k.links, (*clientLink).active)
		k.mu.Unlock()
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
		case <-k.life.Serving.Done():
			return nil, wire.Refuse(wire.GoingAway, "the client is shutting down")
		case <-expired:
			if failure == nil {
				return nil, &LinkError{[]error{fmt.Errorf("no server answered within %v", limit)}}
			}
			return nil, failure
		}
	}
}
