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

	// ForAddition lets the Policy have the caller wait for a better session than those that work.
	ForAddition bool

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

// Get returns a session that can take a stream, and waits for one if need
// be. Its error is a [*Timeout], that of a hopeless attempt, or the cause of the pool's end.
func (p *Pool[S]) Get(ctx context.Context, patience Patience) (Lease[S], error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var expired <-chan time.Time
	var limited bool // expired is for patience.Limit
	for began := time.Now(); ; {
		now := time.Now()
		switch p.update(now); {
		case p.ctx.Err() != nil:
			return Lease[S]{}, context.Cause(p.ctx)
		case ctx.Err() != nil:
			return Lease[S]{}, &Timeout{context.Cause(ctx), p.problem()}
		}
		if !slices.ContainsFunc(p.members, (*member[S]).sound) {
			p.callers++
			p.review()
			p.callers--
		}
		m, wait := p.choose(patience.ForAddition, now.Sub(began))
		switch f := p.first.failure; {
		case m != nil:
			m.chosen = now
			return Lease[S]{m.session, m.fit}, nil
		case wait > 0:
			expired, limited = time.After(wait), false
		case len(p.members) > 0:
			expired, limited = nil, false
		case f.Err != nil && patience.Hopeless != nil && (p.attempt == nil || f.At.After(began)) && patience.Hopeless(f):
			return Lease[S]{}, f.Err
		case !limited && patience.Limit > 0:
			expired, limited = time.After(patience.Limit), true
		}
		if patience.Waiting != nil {
			patience.Waiting()
			patience.Waiting = nil
		}
		if !p.await(ctx, expired) && limited {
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

// choose returns the member for a new stream. If it returns nil, there is none, or the Policy
// wants the caller to wait. Members beyond the target get only what the others have no room for.
func (p *Pool[S]) choose(mayWait bool, waited time.Duration) (_ *member[S], wait time.Duration) {
	usable := p.sessions((*member[S]).usable)
	if len(usable) == 0 {
		return nil, 0
	}
	chosen := usable[0]
	if p.cfg.Policy != nil {
		adding := mayWait && p.attempt != nil && len(p.members) < p.target
		if chosen, wait = p.cfg.Policy.Choose(usable[:min(len(usable), max(p.target, 1))], adding, waited); wait > 0 {
			return nil, wait
		}
	}
	return p.members[slices.IndexFunc(p.members, func(m *member[S]) bool { return m.session == chosen })], 0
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
