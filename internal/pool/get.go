package pool

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// A Lease is a session on which a caller may open a stream.
type Lease[S Session] struct {
	Session S

	// Fit ends when the session stops taking new streams, if only for a while.
	Fit context.Context
}

// Patience says when a caller stops waiting, apart from the end of its context. None of
// it counts while the pool has a session that may yet take the stream.
type Patience struct {
	// Limit, unless it is zero, is the longest wait.
	Limit time.Duration

	// Hopeless, unless it is nil, says whether a failure ends the wait. It is asked about
	// the latest one, until the pause after that is over.
	Hopeless func(Failure) bool

	// Waiting, unless it is nil, is called before the wait begins. It must not wait itself.
	Waiting func()
}

// A Timeout is from a Get whose caller has stopped waiting.
type Timeout struct {
	Err     error // the context's cause, or nil if Patience.Limit has passed
	Problem error // as from [Pool.Problem]
}

func (t *Timeout) Error() string {
	return fmt.Sprintf("no session: %v; the latest attempt: %v", t.Err, t.Problem)
}

// Get returns the least busy session that can take a stream, and waits for one if need
// be. Its error is a [*Timeout], that of a hopeless attempt, or the cause of the pool's end.
func (p *Pool[S]) Get(ctx context.Context, patience Patience) (Lease[S], error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var expired <-chan time.Time
	for began := time.Now(); ; {
		now := time.Now()
		switch p.update(now); {
		case p.ctx.Err() != nil:
			return Lease[S]{}, context.Cause(p.ctx)
		case ctx.Err() != nil:
			return Lease[S]{}, &Timeout{context.Cause(ctx), p.problem()}
		}
		m := p.choose()
		if m == nil || m.old {
			p.callers++
			p.review()
			p.callers--
			m = p.choose()
		}
		switch f := p.first.failure; {
		case m != nil:
			m.chosen = now
			return Lease[S]{m.session, m.fit}, nil
		case len(p.members) > 0:
			expired = nil
		case f.Err != nil && patience.Hopeless != nil && (p.attempt == nil || f.At.After(began)) && patience.Hopeless(f):
			return Lease[S]{}, f.Err
		case expired == nil && patience.Limit > 0:
			expired = time.After(patience.Limit)
		}
		if patience.Waiting != nil {
			patience.Waiting()
			patience.Waiting = nil
		}
		if !p.await(ctx, expired) {
			return Lease[S]{}, &Timeout{Problem: p.problem()}
		}
	}
}

// await releases p.mu until there is a reason to look again, or reports false on expired.
func (p *Pool[S]) await(ctx context.Context, expired <-chan time.Time) bool {
	changed := p.changed
	p.callers++
	p.mu.Unlock()
	defer func() {
		p.mu.Lock()
		p.callers--
	}()
	select {
	case <-changed:
	case <-ctx.Done():
	case <-p.ctx.Done():
	case <-expired:
		return false
	}
	return true
}

// choose returns the member with the fewest streams, or nil if none is usable. Equals take
// turns, which also spreads a burst of callers whose streams are not open yet. Members
// beyond the target get only what the others have no room for.
func (p *Pool[S]) choose() (best *member[S]) {
	var lastTurn uint64
	places := max(p.target(), 1)
	for _, m := range p.members {
		lastTurn = max(lastTurn, m.turn)
		if !m.usable() || places == 0 {
			continue
		}
		if places--; best == nil || m.streams < best.streams || m.streams == best.streams && m.turn < best.turn {
			best = m
		}
	}
	if best != nil {
		best.turn = lastTurn + 1
	}
	return best
}

// Problem reports whether a session is up. If none is, it also returns why not, where
// that is known.
func (p *Pool[S]) Problem() (up bool, _ error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.update(time.Now())
	if slices.ContainsFunc(p.members, func(m *member[S]) bool { return !m.away() }) {
		return true, nil
	}
	return false, p.problem()
}

func (p *Pool[S]) problem() error {
	switch i := slices.IndexFunc(p.members, (*member[S]).away); {
	case i < 0:
		return p.first.failure.Err
	case p.members[i].status.Problem == nil:
		return ErrAway
	default:
		return fmt.Errorf("%w: %w", ErrAway, p.members[i].status.Problem)
	}
}
