package pool

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/keyaknet/keyaknet/internal/route"
	"github.com/keyaknet/keyaknet/internal/timing"
)

const (
	// A session that ends sooner than this does not shorten the pauses between attempts.
	stableAfter = time.Second

	// rejoinWait, and twice the time that a dial has taken, covers a few of resume's attempts.
	rejoinWait = 2 * time.Second
)

var errNeedless = errors.New("the pool no longer needs this session")

// A Failure describes an attempt that gave no session.
type Failure struct {
	Err      error
	At       time.Time
	InARow   int  // how many have failed since one succeeded
	Addition bool // a session works, and this was for a further one
	Away     bool // a session is away, and this was for its successor
}

// An attempt is one call of Config.Dial, or several for additions.
type attempt struct {
	began    time.Time // later by the time for which it has yielded
	addition bool
	yielding bool // see reached
	cancel   context.CancelCauseFunc
}

// pacing spaces the attempts of one kind.
type pacing struct {
	backoff   timing.Backoff
	notBefore time.Time
	failure   Failure       // the latest, until a session is up
	succeeded time.Time     // when one last did, until the backoff has taken note
	took      time.Duration // by the last that succeeded
	restarts  int           // since then
}

// sessionLeft keeps sessions that die young from causing a storm of dials.
func (p *pacing) sessionLeft(now time.Time) {
	if now.Sub(p.succeeded) < stableAfter {
		p.notBefore, p.succeeded = now.Add(p.backoff.Next()), time.Time{}
	}
}

// limit returns after what time an attempt is restarted, or zero for never. A dead server
// should cost little more than a living one took. But the path may have become slower,
// so now and then an attempt gets longer.
func (p *pacing) limit() time.Duration {
	limit, unlimitedEvery := time.Second+2*p.took, 16
	if p.took == 0 {
		limit, unlimitedEvery = 6*time.Second, 3
	}
	switch n := p.restarts + 1; {
	case n%unlimitedEvery == 0:
		return 0
	case n%4 == 0 && p.took != 0:
		return 3 * limit
	}
	return limit
}

// dialIfNeeded starts or stops an attempt. p.mu is held.
func (p *Pool[S]) dialIfNeeded(at *alarm) {
	sound, target := slices.IndexFunc(p.members, (*member[S]).sound), p.target
	if a := p.attempt; a != nil && a.addition != (sound >= 0) {
		a.cancel(errNeedless)
	}
	if sound >= 0 {
		p.first.failure, p.first.restarts = Failure{}, 0
	}
	switch {
	case sound < 0 && (target > 0 || p.callers > 0):
		p.dialFirst(at)
	case sound < 0 || p.attempt != nil || len(p.members) >= target:
	case slices.ContainsFunc(p.members, (*member[S]).away):
		// At the server's limit, an addition would displace the one that is away.
	case at.passed(p.additions.notBefore):
		p.start(target-len(p.members), p.members[sound].session)
	}
}

// dialFirst works towards a session while there is none that needs no successor.
func (p *Pool[S]) dialFirst(at *alarm) {
	// Most sessions that go away are back before a new one could be.
	mayBeBackSoon := func(m *member[S]) bool {
		return m.status.Away() && !m.status.Doomed && !m.status.Silent && !at.passed(m.status.AwaySince.Add(successorWait))
	}
	if p.attempt == nil && !slices.ContainsFunc(p.members, mayBeBackSoon) && at.passed(p.first.notBefore) {
		var none S
		p.start(1, none)
	}
	a := p.attempt
	if limit := p.first.limit(); a != nil && p.cfg.Restart && !a.yielding && limit > 0 && at.passed(a.began.Add(limit)) {
		a.cancel(context.DeadlineExceeded)
	}
	for _, m := range p.members {
		if m.old && at.passed(m.fitUntil) && (a == nil || p.first.failure.Err != nil || at.passed(a.began.Add(successorWait))) {
			m.fitUntil = at.now.Add(reprieve)
			at.passed(m.fitUntil)
			p.wakeCallers()
		}
	}
	p.update(at.now)
}

// start begins an attempt at n sessions. It outlives the caller for whom it began, so
// that callers with little patience still get a session on a slow path.
func (p *Pool[S]) start(n int, beside S) {
	var none S
	ctx, cancel := context.WithCancelCause(p.ctx)
	a := &attempt{began: time.Now(), addition: beside != none, cancel: cancel}
	p.attempt = a
	if !a.addition && !p.first.succeeded.IsZero() { // and that session did not die young
		p.first.succeeded = time.Time{}
		p.first.backoff.Reset()
	}
	dialCtx := route.WithOwner(ctx, route.Owner{Reached: func(place route.Place) { p.reached(ctx, a, place) }})
	p.running.Go(func() {
		defer cancel(nil)
		errs := make([]error, n)
		var dials sync.WaitGroup
		for i := range errs {
			dials.Go(func() { errs[i] = p.dial(dialCtx, beside) })
		}
		dials.Wait()
		p.finish(a, cmp.Or(errs...), context.Cause(ctx))
	})
}

func (p *Pool[S]) dial(ctx context.Context, beside S) error {
	ctx, _ = route.Begin(ctx, route.Route{}, route.Keys{}) // so that a name's dead address holds up nothing
	s, err := p.cfg.Dial(ctx, beside)
	if err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ctx.Err() != nil {
		s.Retire()
		return nil
	}
	if !p.attempt.addition {
		p.first.succeeded = time.Now()
	}
	p.add(s)
	p.review()
	p.wakeCallers()
	return nil
}

// reached is called when an attempt has got to a server. If a session that is away belongs
// there, the path has just come back. That session goes first, since a server at its limit
// would drop it for the new one.
func (p *Pool[S]) reached(ctx context.Context, a *attempt, place route.Place) {
	p.mu.Lock()
	defer p.mu.Unlock()
	a.yielding = true
	defer func(since time.Time) {
		a.yielding, a.began = false, a.began.Add(time.Since(since))
		p.review()
	}(time.Now())
	belongsThere := func(m *member[S]) bool { return m.away() && !m.status.Doomed && m.status.Place == place }
	for _, m := range p.members {
		if belongsThere(m) {
			m.resumable.Hurry()
		}
	}
	for expired := time.After(rejoinWait + 2*time.Since(a.began)); ctx.Err() == nil && slices.ContainsFunc(p.members, belongsThere); {
		if !p.await(ctx, expired) {
			return
		}
	}
}

// finish takes note of how a has ended. stopped is why it was cancelled, if it was.
func (p *Pool[S]) finish(a *attempt, err, stopped error) {
	p.mu.Lock()
	pace := &p.first
	if a.addition {
		pace = &p.additions
	}
	f := Failure{err, time.Now(), pace.failure.InARow + 1, a.addition, slices.ContainsFunc(p.members, (*member[S]).away)}
	p.mu.Unlock()
	var least time.Duration
	failed := err != nil && !errors.Is(stopped, errNeedless) && p.ctx.Err() == nil
	if failed && p.cfg.Failed != nil {
		least = p.cfg.Failed(f)
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case err == nil:
		pace.took, pace.restarts, pace.failure = max(time.Since(a.began), 1), 0, Failure{}
		if a.addition {
			pace.backoff.Reset()
		}
	case failed:
		pace.failure, pace.notBefore = f, a.began.Add(max(pace.backoff.Next(), least))
		if stopped != nil { // the wait for an answer was pause enough
			pace.restarts, pace.notBefore = pace.restarts+1, a.began.Add(least)
		}
	}
	p.attempt = nil
	p.review()
	p.wakeCallers()
}
