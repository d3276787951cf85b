package client

import (
	"context"
	"crypto/rand"
	"errors"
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
	"github.com/keyaknet/keyaknet/internal/pool"
	"github.com/keyaknet/keyaknet/mux"
)

// A keeper runs the client's links. Its pool decides when there should be one more, and
// which takes the next connection.
type keeper struct {
	pool     *pool.Pool[*clientLink]
	spread   *spread
	dialler  dialler
	life     *lifecycle.Stages
	reporter *report.Reporter
	admit    func(*clientLink, *mux.Stream) // takes the streams that a server opens

	mu    sync.Mutex    // guards links
	links []*clientLink // oldest first, with those that are draining
}

// newKeeper returns a keeper that dials from its first wake or await on.
func newKeeper(d dialler, life *lifecycle.Stages, reporter *report.Reporter) *keeper {
	_, _ = rand.Read(d.group[:]) // it never fails
	k, failures := &keeper{spread: &spread{config: d.config}, dialler: d, life: life, reporter: reporter}, newFailureLog(reporter, d.config)
	k.pool = pool.New(life.Serving, pool.Config[*clientLink]{
		Dial: k.dial, Policy: k.spread, Failed: failures.attemptFailed, StillAway: failures.stillAway,
	})
	life.Go(k.pool.Wait)
	return k
}

// dial makes a link to the server of beside, or else to any, and runs it.
func (k *keeper) dial(ctx context.Context, beside *clientLink) (l *clientLink, err error) {
	if beside != nil {
		l, err = k.dialler.asAddition().dialServer(ctx, beside.server, true)
	} else {
		l, err = k.dialler.dialAny(ctx, true)
	}
	if err != nil {
		return nil, err
	}
	l.ctx, l.cut = context.WithCancelCause(k.life.Linked)
	l.retired, l.retire = context.WithCancel(k.life.Serving)
	record := k.reporter.LinkUp(l.server.String(), l.link, zap.String("version", l.version))
	l.link.Watch(record.Event)

	k.mu.Lock()
	defer k.mu.Unlock()
	k.links = append(k.links, l)
	l.review(k.dialler.config()) // a reload may have overtaken the handshake
	k.life.Go(func() {
		l.link.AcceptStreams(func(stream *mux.Stream) {
			k.noteArrival()
			k.admit(l, stream)
		})
	})
	k.life.Go(func() {
		k.run(l)
		record.Down(l.link.Failure(l.ctx))
		l.cut(nil)
		k.mu.Lock()
		defer k.mu.Unlock()
		k.links = slices.DeleteFunc(k.links, func(other *clientLink) bool { return other == l })
	})
	return l, nil
}

// run returns when l is over. It drains l once that takes nothing new.
func (k *keeper) run(l *clientLink) {
	defer context.AfterFunc(l.ctx, l.link.Reset)()
	select {
	case <-l.retired.Done():
	case <-l.link.Session.Draining(): // a server that has only run out of stream IDs leaves the closing to us
	case <-l.link.Session.Done():
	}
	l.retire()
	k.pool.Review()
	if l.link.Session.Err() == nil {
		l.link.Drain(l.ctx)
	}
	l.link.Wait() // no Close: that would drop data that has arrived
}

// review ends the links that cfg, which is in force, would not have made.
func (k *keeper) review(cfg *config.Client) {
	for _, l := range k.live() {
		l.review(cfg)
	}
}

// wake has k act on new settings at once: the servers or the number of links may have changed.
func (k *keeper) wake() { k.pool.Retry() }

// live returns the links whose sessions have not ended.
func (k *keeper) live() []*clientLink {
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(k.links), func(l *clientLink) bool { return l.link.Session.Err() != nil })
}

// ready returns why no link is usable, if none is.
func (k *keeper) ready() error {
	switch up, problem := k.pool.Problem(); {
	case up:
		return nil
	case problem != nil:
		return fmt.Errorf("%w: %w", link.ErrNoLink, problem)
	}
	return link.ErrNoLink
}

func (k *keeper) noteArrival() {
	if afterLull := k.spread.arrive(); afterLull {
		k.pool.Review()
	}
}

// await is a [linkSource]. A wait with a limit stops early if a server turns down the keys.
func (k *keeper) await(ctx context.Context, limit time.Duration, waiting func()) (*clientLink, error) {
	began := time.Now()
	k.noteArrival()
	lease, err := k.pool.Get(ctx, pool.Patience{Limit: limit, Waiting: waiting, ForAddition: waiting != nil, Hopeless: func(f pool.Failure) bool {
		failure, ok := errors.AsType[*LinkError](f.Err)
		return limit > 0 && f.At.After(began) && ok && failure.Keys()
	}})
	switch timeout, timedOut := errors.AsType[*pool.Timeout](err); {
	case errors.Is(err, lifecycle.ErrStopping) && ctx.Err() == nil:
		return nil, wire.Refuse(wire.GoingAway, "the client is shutting down")
	case err != nil && ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case timedOut && timeout.Problem != nil:
		return nil, timeout.Problem
	case timedOut:
		return nil, &LinkError{[]error{fmt.Errorf("no server answered within %v", limit)}}
	}
	return lease.Session, err
}
