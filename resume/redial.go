package resume

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/timing"
)

const (
	// An attempt that began in a blackout may hang long after it. So another starts
	// this soon after, whatever has become of the last.
	attemptEvery = 3 * time.Second
	maxDials     = 4
	dialTimeout  = 2 * time.Minute

	// The first attempt of an absence comes at least leastSpacing after the last one.
	// That doubles, up to mostSpacing, while links die young without having moved data.
	leastSpacing = 10 * time.Millisecond
	mostSpacing  = 250 * time.Millisecond

	// Within Config.Grace there are at least this many attempts, since the server
	// counts it too, and a balancer may need several to find the right one.
	attemptsInGrace = 20

	rekeyRetry = 30 * time.Second
)

// A redialer is the client's role: it makes the session's next link. The session's
// lock guards it.
type redialer struct {
	dial    func(context.Context) (*channel.Conn, error)
	changed timing.Waiter

	dials     []*pendingDial // oldest first
	running   int            // attempts, whether they dial or join
	joins     uint64         // how many have been sent
	lastStart time.Time
	due       time.Time // of the next attempt; zero for none
	linked    *link     // the one whose age counts towards rekeyAt
	rekeyAt   time.Time
	spacing   time.Duration
	moved     uint64 // the bytes of both directions, when the last absence began

	search search
}

// A search is the attempts during one absence.
type search struct {
	active       bool
	pause        timing.Backoff
	refusedSince time.Time // zero unless Config.Grace is running
	otherServer  error     // how one answered, if one has
}

type pendingDial struct{ cancel context.CancelFunc }

func (r *redialer) start(c *Conn) {
	r.changed.Init(&c.mu)
	c.workers.Go(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		defer r.changed.Stop()
		for c.err == nil {
			if due := r.nextAttempt(c); due.IsZero() || time.Now().Before(due) {
				r.changed.WaitUntil(due)
			} else {
				r.startAttempt(c)
			}
		}
	})
}

func (*redialer) keepsFor(c *Conn) time.Duration { return c.terms.timeout }

func (r *redialer) linksChanged(c *Conn) {
	if c.link != nil && c.link != r.linked {
		r.linked, r.rekeyAt = c.link, time.Now().Add(c.terms.rekey)
	}
	switch {
	case c.away() && !r.search.active:
		r.startSearch(c)
	case !c.away():
		r.search = search{}
		for _, d := range r.dials {
			d.cancel()
		}
	}
	r.changed.Wake()
}

func (r *redialer) startSearch(c *Conn) {
	moved := c.in.received + c.out.acked
	if moved != r.moved || time.Since(r.lastStart) > attemptEvery {
		r.spacing = 0
	}
	r.moved, r.spacing = moved, max(leastSpacing, min(2*r.spacing, mostSpacing, c.cfg.Grace/attemptsInGrace))
	r.search, r.due = search{active: true}, r.lastStart.Add(r.spacing)
}

// nextAttempt returns when to start an attempt, or zero for not yet known.
func (r *redialer) nextAttempt(c *Conn) time.Time {
	switch {
	case c.away():
		return r.due
	case c.terms.rekey == 0 || r.running > 0 || c.closing.closed:
		return time.Time{}
	}
	return r.rekeyAt
}

func (r *redialer) startAttempt(c *Conn) {
	if n := len(r.dials); n >= maxDials-1 {
		r.dials[n-1].cancel() // the oldest may be all that a slow path lets through
	}
	r.lastStart = time.Now()
	r.due = r.lastStart.Add(attemptEvery)
	if len(r.dials) == maxDials {
		return // dial takes no notice of its context
	}
	ctx, cancel := context.WithTimeout(c.ctx, dialTimeout)
	d := &pendingDial{cancel}
	r.dials = append(r.dials, d)
	r.running++
	rekeying := !c.away()
	c.workers.Go(func() {
		defer cancel()
		conn, err := r.dial(ctx)
		if err == nil {
			if err = conn.HandshakeContext(ctx); err != nil {
				_ = conn.Reset()
			}
		}

		c.mu.Lock()
		defer c.mu.Unlock()
		r.dials = slices.DeleteFunc(r.dials, func(other *pendingDial) bool { return other == d })
		switch {
		case errors.Is(ctx.Err(), context.Canceled):
			if err == nil {
				c.discard(conn)
			}
			err = errSuperseded
		case err == nil:
			// From here on the attempt is not cancelled: the server may switch to it.
			r.joins++
			attempt := r.joins
			c.mu.Unlock()
			err = c.join(conn, attempt)
			c.mu.Lock()
		}
		r.running--
		r.changed.Wake()
		// An attempt that has outlasted its absence is no longer missed.
		if err != nil && !errors.Is(err, errSuperseded) && c.err == nil && (rekeying || c.away()) {
			r.attemptFailed(c, err)
		}
	})
}

func (r *redialer) attemptFailed(c *Conn, err error) {
	now, s := time.Now(), &r.search
	if !c.away() {
		r.rekeyAt = now.Add(min(c.terms.rekey, rekeyRetry))
		c.emit(Event{Kind: RekeyFailed, Err: err})
		return
	}
	otherServer := errors.Is(err, ErrSessionLost)
	switch {
	case errors.Is(err, ErrRefused):
		c.end(ended(ErrRefused, "it has been revoked since the session began"))
		return
	case c.closing.confirmed && !isUnreachable(err):
		c.end(err) // End has reached the server, or never will
		return
	case otherServer && s.otherServer == nil:
		s.otherServer = err
		c.emit(Event{Kind: OtherServer, Err: err})
	}

	pause, closed := s.pause.Next(), !c.absence.closedAt.IsZero()
	switch {
	case isUnreachable(err):
		s.refusedSince = time.Time{}
	case s.refusedSince.IsZero() && (closed || otherServer):
		s.refusedSince = now
	}
	// The server may be counting its grace although this end saw no close: a proxy
	// that stops can damage the last record, and this end then closes the link itself.
	justRefused := !isUnreachable(err) && now.Sub(c.absence.since) < c.cfg.Grace
	if justRefused || !s.refusedSince.IsZero() || closed && now.Sub(c.absence.closedAt) < c.cfg.Grace {
		pause = min(pause, c.cfg.Grace/attemptsInGrace)
	}
	if next := now.Add(pause); next.Before(r.due) {
		r.due = next
	}

	switch {
	case s.refusedSince.IsZero() || now.Sub(s.refusedSince) < c.cfg.Grace:
	case s.otherServer != nil:
		c.end(ended(ErrSessionLost, "it was restarted, it gave up first, or a balancer leads to another"))
	default:
		c.end(ended(ErrExpired, "the link was closed, and the server has not been back for %v: %v", c.cfg.Grace, err))
	}
}
