// Package pool decides where a client's new streams go. It keeps sessions, picks one for
// each caller, and adds, retires and replaces them. mux.Dialer and the tunnel's client
// are both such a pool. Whether one session lives is not its business, but resume's.
//
// A session takes new streams only while it is up and neither end is leaving. Otherwise
// callers wait here, where giving up leaves nothing behind to be sent later.
package pool

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/keyaknet/keyaknet/internal/resumable"
)

const (
	// successorWait is how long the pool leaves to a session that has gone away before it
	// dials another, and to the successor of an old session before it uses that one again.
	successorWait = time.Second

	// reprieve is for how long an old session stays in use if it can get no successor.
	reprieve = 10 * time.Second

	// spareIdle is how long a session beyond the target is kept after its last new stream.
	spareIdle = 10 * time.Second
)

// A Session is what a pool keeps. Its methods are called with the pool's lock held, and
// must not wait.
type Session interface {
	comparable

	// NetConn returns the connection that the session runs on.
	NetConn() net.Conn

	// Full reports whether the session has no room for another stream.
	Full() bool

	// Leaving reports whether the session will never take a stream again. Its owner
	// calls [Pool.Review] when that begins.
	Leaving() bool

	// Retire has the session finish its streams and close. The pool forgets it.
	Retire()
}

// A Policy spreads streams over sessions. It gets them oldest first. Its methods are called
// with the pool's lock held, and must not wait.
type Policy[S Session] interface {
	// Target returns how many sessions to keep, whether or not anybody calls, given those that
	// work. again, unless it is zero, is when the answer may be another.
	Target(sound []S) (n int, again time.Duration)

	// Choose returns the session for a new stream, or else for how long its caller should
	// wait. It may have a caller wait only while the pool is adding a session.
	Choose(usable []S, adding bool, waited time.Duration) (_ S, wait time.Duration)
}

// An Expiring is a Session that may need a successor before Config.MaxAge, as for a certificate.
type Expiring interface {
	// RenewAt returns when, or zero for never. It is called once.
	RenewAt() time.Time
}

// Config tells a pool how to get sessions. Only Dial is needed.
type Config[S Session] struct {
	// Dial makes a session. beside is the zero S, or a session that works, to which
	// this one is an addition. Only additions are dialled concurrently.
	Dial func(ctx context.Context, beside S) (S, error)

	// Without a Policy, the pool dials only for callers, and uses one session until that is full.
	Policy Policy[S]

	// MaxAge, unless it is zero, is the age at which a session gets a successor.
	MaxAge time.Duration

	// Restart has the pool give up a dial that seems to hang, and begin another. It is
	// for a Dial that may choose another server each time, and tries no two at once.
	Restart bool

	// LongestPause takes the place of that of package timing.
	LongestPause time.Duration

	// Failed is told of each attempt that fails, and returns the least pause after it.
	Failed func(Failure) time.Duration

	// StillAway is told of each attempt that fails to bring a session back.
	StillAway func(S, resumable.Status)
}

// A Pool keeps sessions. Its methods may be called concurrently.
type Pool[S Session] struct {
	cfg Config[S]
	ctx context.Context // its cause is what callers get from then on

	mu        sync.Mutex    // guards the rest; it is taken before a session's
	members   []*member[S]  // oldest first
	target    int           // as the Policy last said
	callers   int           // that wait
	changed   chan struct{} // closed, and then made anew, when they should look again
	timer     *time.Timer   // for the next review that no event will bring
	attempt   *attempt      // nil unless one is under way
	first     pacing        // of attempts while no session works
	additions pacing
	running   sync.WaitGroup // attempts
}

// A member is a session that takes new streams, now or when it is back.
type member[S Session] struct {
	session   S
	resumable resumable.Session
	added     time.Time
	chosen    time.Time // for the last time
	fitUntil  time.Time // when its age next keeps callers from it; zero for never

	// These are as update last found them.
	status   resumable.Status
	wentAway time.Time
	full     bool
	old      bool
	fit      context.Context // see Lease
	unfit    context.CancelFunc
}

// New returns a pool that runs until ctx ends. It leaves its sessions to their owner
// then. With a Policy, it begins to dial at the first Review.
func New[S Session](ctx context.Context, cfg Config[S]) *Pool[S] {
	p := &Pool[S]{cfg: cfg, ctx: ctx, changed: make(chan struct{})}
	p.first.backoff.Longest, p.additions.backoff.Longest = cfg.LongestPause, cfg.LongestPause
	return p
}

// Wait returns when the pool's context has ended, and its attempts have too.
func (p *Pool[S]) Wait() {
	<-p.ctx.Done()
	p.Review() // after which no attempt begins
	p.running.Wait()
}

// Review has the pool look at its sessions and its target again.
func (p *Pool[S]) Review() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.review()
	p.wakeCallers()
}

// Retry is Review, and ends the pause between attempts.
func (p *Pool[S]) Retry() {
	p.mu.Lock()
	p.first.notBefore, p.additions.notBefore = time.Time{}, time.Time{}
	p.mu.Unlock()
	p.Review()
}

func (p *Pool[S]) wakeCallers() {
	if p.callers > 0 {
		close(p.changed)
		p.changed = make(chan struct{})
	}
}

// add puts s to use. p.mu is held, as it is for the methods below.
func (p *Pool[S]) add(s S) {
	now := time.Now()
	m := &member[S]{session: s, resumable: resumable.Of(s.NetConn()), added: now, chosen: now}
	if p.cfg.MaxAge > 0 {
		m.fitUntil = now.Add(p.cfg.MaxAge)
	}
	if e, ok := any(s).(Expiring); ok {
		if at := e.RenewAt(); !at.IsZero() && (m.fitUntil.IsZero() || at.Before(m.fitUntil)) {
			m.fitUntil = at
		}
	}
	m.fit, m.unfit = context.WithCancel(context.Background())
	p.members = append(p.members, m)
	var reported error
	m.resumable.Watch(func() {
		p.Review()
		status := m.resumable.Status()
		if status.Problem != nil && status.Problem != reported && p.cfg.StillAway != nil { //nolint:errorlint // one attempt's error is told once
			p.cfg.StillAway(s, status)
		}
		reported = status.Problem
	})
}

// update takes note of the state of each session, and forgets those that are leaving.
func (p *Pool[S]) update(now time.Time) {
	p.members = slices.DeleteFunc(p.members, func(m *member[S]) bool {
		if m.session.Leaving() {
			m.unfit()
			p.first.sessionLeft(now)
			return true
		}
		wasAway := m.away()
		if m.status = m.resumable.Status(); m.away() && !wasAway {
			m.wentAway = now
		}
		m.full = m.session.Full()
		expired := !m.fitUntil.IsZero() && !now.Before(m.fitUntil)
		m.old = m.old || expired
		switch {
		case expired || m.away():
			m.unfit()
		case m.fit.Err() != nil:
			m.fit, m.unfit = context.WithCancel(context.Background())
		}
		return false
	})
}

// usable reports whether m can take a stream now.
func (m *member[S]) usable() bool { return m.fit.Err() == nil && !m.full }

// sound reports whether m is usable, and needs no successor.
func (m *member[S]) sound() bool { return m.usable() && !m.old }

// away counts a doubtful session too: a new stream is better off waiting.
func (m *member[S]) away() bool { return m.status.Away() || m.status.Doubtful }

// review does what the state of the pool calls for, and sets the timer for what it will
// call for later.
func (p *Pool[S]) review() {
	if p.timer != nil {
		p.timer.Stop()
	}
	if p.ctx.Err() != nil {
		return
	}
	at := alarm{now: time.Now()}
	p.update(at.now)
	p.askPolicy(&at)
	p.retireNeedless(&at)
	p.dialIfNeeded(&at)
	switch {
	case at.next.IsZero():
	case p.timer == nil:
		p.timer = time.AfterFunc(at.next.Sub(at.now), p.Review)
	default:
		p.timer.Reset(at.next.Sub(at.now))
	}
}

func (p *Pool[S]) askPolicy(at *alarm) {
	if p.cfg.Policy == nil {
		return
	}
	var again time.Duration
	if p.target, again = p.cfg.Policy.Target(p.sessions((*member[S]).sound)); again > 0 {
		at.passed(at.now.Add(again))
	}
	p.update(at.now) // it may have retired one
}

// sessions returns those of the members that are so.
func (p *Pool[S]) sessions(so func(*member[S]) bool) (sessions []S) {
	for _, m := range p.members {
		if so(m) {
			sessions = append(sessions, m.session)
		}
	}
	return sessions
}

// retireNeedless retires the sessions that have got a successor, and those to spare.
func (p *Pool[S]) retireNeedless(at *alarm) {
	var newestSound time.Time
	for _, m := range p.members {
		if m.sound() {
			newestSound = m.added
		}
	}
	places := max(p.target, 1)
	p.members = slices.DeleteFunc(p.members, func(m *member[S]) bool {
		var needless bool
		switch hasSuccessor := !newestSound.IsZero(); {
		case m.old:
			needless = hasSuccessor
		case m.away():
			needless = hasSuccessor && (m.status.Doomed || !newestSound.Before(m.wentAway))
		case m.full:
		case places == 0:
			needless = at.passed(m.chosen.Add(spareIdle))
		default:
			places--
		}
		if needless {
			m.unfit()
			m.session.Retire()
		} else if !m.fitUntil.IsZero() {
			at.passed(m.fitUntil)
		}
		return needless
	})
}

// An alarm finds the first of the times that a review has asked about, and that are
// yet to come.
type alarm struct{ now, next time.Time }

func (a *alarm) passed(t time.Time) bool {
	if !a.now.Before(t) {
		return true
	}
	if a.next.IsZero() || t.Before(a.next) {
		a.next = t
	}
	return false
}

// ErrAway is why a pool has no session to use while it has one that may come back.
var ErrAway = errors.New("the link is away")
