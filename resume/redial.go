package resume

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/route"
	"github.com/keyaknet/keyaknet/internal/timing"
)

const (
	// An attempt that began in a blackout may hang long after it. So another starts
	// this soon after, whatever has become of the last.
	attemptEvery = 3 * time.Second
	dialTimeout  = 2 * time.Minute

	// maxDials is how many may overlap. The ways share them, but each gets two.
	maxDials = 4

	// wayStagger is the head start of each way over the next.
	wayStagger = time.Second

	// The first attempt of an absence comes at least leastSpacing after the last one.
	// That doubles, up to mostSpacing, while links die young without having moved data.
	leastSpacing = 10 * time.Millisecond
	mostSpacing  = 250 * time.Millisecond

	// Within Config.Grace there are at least this many attempts, since the server
	// counts it too, and a balancer may need several to find the right one. If they hang,
	// as on a dead replica, there are up to hangsInGrace.
	attemptsInGrace = 20
	hangsInGrace    = 10

	rekeyRetry = 30 * time.Second
)

// A redialer is the client's role: it decides when to dial, and by which way. The
// session's lock guards it.
type redialer struct {
	dial    func(context.Context) (*channel.Conn, error)
	servers func() []string // see route.Owner
	keys    route.Keys
	home    home
	changed timing.Waiter

	search    *search        // nil while the session wants no link
	dials     []*pendingDial // oldest first
	joins     uint64         // how many have been sent
	lastStart time.Time
	linked    *link // the one whose age counts towards rekeyAt
	rekeyAt   time.Time
	spacing   time.Duration
	moved     uint64 // the bytes of both directions, when the last absence began
}

// A search is the attempts during one absence, or for one change of keys. For the
// latter it tries each way once.
type search struct {
	rekeying bool
	ways     []*way // home comes first
	running  int    // attempts, whether they dial or join
	evidence evidence
	failure  error // of a change of keys; home's, if that has failed
}

// A way is a route, with the schedule of the attempts on it.
type way struct {
	route route.Route
	due   time.Time // zero for never
	tried bool
	pause timing.Backoff
}

type pendingDial struct {
	route  route.Route
	cancel context.CancelFunc
}

func (r *redialer) start(c *Conn) {
	r.changed.Init(&c.mu)
	c.workers.Go(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		defer r.changed.Stop()
		for c.err == nil {
			switch w, due := r.next(c); {
			case due.IsZero() || time.Now().Before(due):
				r.changed.WaitUntil(due)
			case w == nil:
				r.setSearch(&search{rekeying: true}, due)
			default:
				r.startAttempt(c, w)
			}
		}
	})
}

// next returns the way to try next and when, or nil and when to change keys. The time
// is zero if it is not known yet.
func (r *redialer) next(c *Conn) (next *way, due time.Time) {
	if r.search == nil {
		if c.closing.closed {
			return nil, time.Time{}
		}
		return nil, r.rekeyAt
	}
	for _, w := range r.search.ways {
		if !w.due.IsZero() && (next == nil || w.due.Before(due)) {
			next, due = w, w.due
		}
	}
	return next, due
}

func (*redialer) keepsFor(c *Conn) time.Duration { return c.terms.timeout }

func (r *redialer) linksChanged(c *Conn) {
	if c.link != nil && c.link != r.linked {
		r.linked, r.rekeyAt = c.link, c.nextRekey(c.terms.rekey)
	}
	switch {
	case c.err != nil || !c.away() || c.linkWorks():
		r.setSearch(nil, time.Time{})
	case r.search == nil || r.search.rekeying:
		r.setSearch(new(search), r.lastStart.Add(r.nextSpacing(c)))
	default:
		r.listWays(time.Now())
	}
	r.changed.Wake()
}

func (r *redialer) nextSpacing(c *Conn) time.Duration {
	moved := c.in.received + c.out.acked
	if moved != r.moved || time.Since(r.lastStart) > attemptEvery {
		r.spacing = 0
	}
	r.moved, r.spacing = moved, max(leastSpacing, min(2*r.spacing, mostSpacing, c.cfg.Grace/attemptsInGrace))
	return r.spacing
}

// setSearch ends the present search, and begins s, which may be nil, no sooner than from.
func (r *redialer) setSearch(s *search, from time.Time) {
	for _, d := range r.dials {
		d.cancel()
	}
	if r.search = s; s != nil {
		r.listWays(later(from, time.Now()))
	}
}

// listWays brings the search's ways up to date: the route that last worked, then the
// client's other servers, then the first again with its name looked up afresh.
func (r *redialer) listWays(from time.Time) {
	home := r.home.route
	routes := []route.Route{home}
	if r.servers != nil {
		for _, server := range r.servers() {
			if server != home.Server {
				routes = append(routes, route.Route{Server: server})
			}
		}
	}
	if home.Host != "" && home.Host != home.Addr {
		routes = append(routes, route.Route{Server: home.Server, Cookie: home.Cookie})
	}
	ways := make([]*way, len(routes))
	for i, rt := range routes {
		if at := slices.IndexFunc(r.search.ways, func(w *way) bool { return w.route == rt }); at >= 0 {
			ways[i] = r.search.ways[at]
		} else {
			ways[i], from = &way{route: rt, due: from}, from.Add(wayStagger)
		}
	}
	r.search.ways = ways
}

func (r *redialer) startAttempt(c *Conn, w *way) {
	s := r.search
	pending := slices.DeleteFunc(slices.Clone(r.dials), func(d *pendingDial) bool { return d.route != w.route })
	if len(pending) >= max(2, maxDials/len(s.ways)) {
		pending[len(pending)-1].cancel() // the oldest may be all that a slow path lets through
		w.due = time.Now().Add(mostSpacing)
		return
	}
	r.lastStart, w.tried = time.Now(), true
	switch w.due = r.lastStart.Add(attemptEvery); {
	case s.rekeying:
		w.due = time.Time{}
	case s.hurries(c, w) && !c.silent():
		w.due = r.lastStart.Add(min(attemptEvery, c.cfg.Grace/hangsInGrace+4*c.roundTrip))
	}
	ctx, cancel := context.WithTimeout(c.ctx, dialTimeout)
	d := &pendingDial{w.route, cancel}
	r.dials = append(r.dials, d)
	s.running++
	c.workers.Go(func() {
		defer cancel()
		conn, taken, err := r.connect(ctx, w.route)

		c.mu.Lock()
		defer c.mu.Unlock()
		r.dials = slices.DeleteFunc(r.dials, func(other *pendingDial) bool { return other == d })
		switch {
		case errors.Is(ctx.Err(), context.Canceled):
			c.discard(conn)
			err = errSuperseded
		case err == nil:
			// From here on the attempt is not cancelled: the server may switch to it.
			r.joins++
			if w == s.ways[0] {
				s.putOffUntried()
			}
			attempt := r.joins
			c.mu.Unlock()
			err = c.join(conn, attempt)
			c.mu.Lock()
		}
		s.running--
		r.changed.Wake()
		switch {
		case err == nil:
			r.home = newHome(taken)
		case r.search == s: // else it has outlasted its search, and is no longer missed
			r.attemptFailed(c, w, taken, err)
		}
	})
}

// connect makes a channel by way of rt, and says where that has led even if it fails.
func (r *redialer) connect(ctx context.Context, rt route.Route) (*channel.Conn, route.Route, error) {
	conn, attempt, err := handshake(ctx, r.dial, rt, r.keys)
	if _, askedFor := attempt.NotedKeys(); askedFor && errors.Is(err, channel.ErrKeyMismatch) {
		// The channel that asked for our server's key may be one beneath ours, to a relay.
		conn, attempt, err = handshake(ctx, r.dial, rt, route.Keys{})
	}
	return conn, attempt.Taken(), err
}

// handshake calls dial, and returns a channel only if its handshake is complete.
func handshake(ctx context.Context, dial func(context.Context) (*channel.Conn, error), rt route.Route, keys route.Keys) (*channel.Conn, *route.Attempt, error) {
	ctx, attempt := route.Begin(ctx, rt, keys)
	conn, err := dial(ctx)
	if err != nil {
		return nil, attempt, err
	}
	attempt.NoteAddr(conn.RemoteAddr())
	if err := conn.HandshakeContext(ctx); err != nil {
		_ = conn.Reset()
		return nil, attempt, err
	}
	return conn, attempt, nil
}

func (r *redialer) attemptFailed(c *Conn, w *way, taken route.Route, err error) {
	now, s := time.Now(), r.search
	untried := slices.IndexFunc(s.ways, func(w *way) bool { return !w.tried })
	if untried >= 0 {
		s.ways[untried].due = now
	}
	isHome := w == s.ways[0]
	if s.rekeying {
		if isHome || s.failure == nil {
			s.failure = err
		}
		if untried < 0 && s.running == 0 {
			c.emit(Event{Kind: RekeyFailed, Err: s.failure})
			r.search, r.rekeyAt = nil, c.nextRekey(min(c.terms.rekey, rekeyRetry))
		}
		return
	}
	if errors.Is(err, errSuperseded) {
		return
	}
	s.evidence.weigh(c, r.home, taken, isHome, err)

	pause := w.pause.Next()
	if s.hurries(c, w) {
		pause = min(pause, c.cfg.Grace/attemptsInGrace)
	}
	if next := now.Add(pause); next.Before(w.due) {
		w.due = next
	}
}

// hurries reports whether w leads home while the server may be counting its grace. It may
// although this end saw no close: a proxy that stops can damage the last record, and this
// end then closes the link itself.
func (s *search) hurries(c *Conn, w *way) bool {
	return w == s.ways[0] && time.Since(later(c.absence.since, c.absence.doubted)) < c.cfg.Grace
}

// putOffUntried leaves time for a join at home, which one by another way would undo.
func (s *search) putOffUntried() {
	for _, w := range s.ways {
		if !w.tried {
			w.due = later(w.due, time.Now().Add(wayStagger))
		}
	}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
