package reconnect

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/resume"
)

const (
	faultsUntil = 45 * time.Second
	callsUntil  = 75 * time.Second
	callEvery   = 500 * time.Millisecond

	// noticeLimit is how long silence can go unnoticed: five seconds and two round trips,
	// counted in whole heartbeats. A call that begins sooner is handed to the network.
	noticeLimit = 7100 * time.Millisecond

	recoveryLimit = 10 * time.Second
	luckyLimit    = 25 * time.Second // see needsLuck
	grace         = 5 * time.Second
)

type faultKind string

const (
	restart   faultKind = "graceful restart"
	serverKey faultKind = "new server key"
	clientKey faultKind = "new client key"
	crash     faultKind = "crash"
	powerLoss faultKind = "power loss"
	partition faultKind = "partition" // of one client from one replica
	cut       faultKind = "cut"
	portal    faultKind = "portal"
	sleep     faultKind = "sleep"
)

// The first three are what an operator does on purpose.
var faultKinds = []faultKind{restart, serverKey, clientKey, crash, powerLoss, partition, cut, portal, sleep}

type fault struct {
	kind     faultKind
	from, to time.Duration
	client   *client  // nil if it concerns all
	replica  *replica // likewise
}

func (f fault) String() string {
	s := fmt.Sprintf("%v to %v: %s", f.from, f.to, f.kind)
	if f.client != nil {
		s += " " + string(f.client.addr)
	}
	if f.replica != nil {
		s += " " + string(f.replica.addr)
	}
	return s
}

// A schedule is clients of three replicas, and what befalls them.
type schedule struct {
	*world
	replicas []*replica
	clients  []*client
	faults   []fault
}

// TestSimulation checks under random faults that no call runs twice (in replica.run), that no
// goroutine is left (in simulate), and the three properties below. A seed fixes the faults and the calls,
// but not the library's jitter, so run a schedule that has failed with -count.
func TestSimulation(t *testing.T) {
	for seed := range must(strconv.ParseUint(cmp.Or(os.Getenv("KEYAK_SCHEDULES"), "25"), 10, 64)) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			simulate(t, func(w *world) {
				s := newSchedule(w, rand.New(rand.NewPCG(seed, 0)))
				for c, calls := range s.run() {
					s.checkAbandonedCalls(c, calls)
					s.checkFailedCalls(c, calls)
					s.checkRecovery(c, calls)
				}
				for _, f := range s.faults {
					w.Log(f)
				}
			})
		})
	}
}

func newSchedule(w *world, random *rand.Rand) *schedule {
	between := func(least, most time.Duration) time.Duration {
		return least + time.Duration(random.Int64N(int64(most-least))).Truncate(time.Millisecond)
	}
	w.path.Delay = between(time.Millisecond, 40*time.Millisecond)
	s := &schedule{world: w, replicas: w.replicas(3, service{protocol: streams, style: turnsOutside})}
	for i, style := range resuming {
		c := &service{protocol: streams, style: style}
		c.dialer.MaxSessionAge = []time.Duration{0, 0, 20 * time.Second}[random.IntN(3)]
		c.resume.RekeyInterval = []time.Duration{0, 0, 7 * time.Second}[random.IntN(3)]
		c.resume.OnEvent = func(conn *resume.Conn, e resume.Event) {
			w.Logf("%v: %s, session %p at %v: %v %v", w.now(), s.clients[i].addr, conn, conn.RemoteAddr(), e.Kind, e.Err)
			s.awaitWaking(s.clients[i])
		}
		s.clients = append(s.clients, w.client([]string{"outside", "inside"}[i], *c, s.replicas...))
		s.clients[i].turn = random.IntN(3)
	}

	kinds := faultKinds
	if random.IntN(5) == 0 {
		kinds = kinds[:3]
	}
	for at := between(time.Second, 5*time.Second); at < faultsUntil; at += between(0, 8*time.Second) {
		f := fault{kinds[random.IntN(len(kinds))], at, at, s.clients[random.IntN(2)], s.replicas[random.IntN(3)]}
		switch f.kind {
		case serverKey:
			f.client = nil
		case clientKey, cut:
			f.replica = nil
		case restart:
			f.client, f.to = nil, at+between(0, 2*time.Second)
		case crash:
			f.client, f.to = nil, at+between(0, 10*time.Second)
		case powerLoss:
			f.client, f.to = nil, at+between(time.Second, time.Minute)
		case partition:
			f.to = at + between(time.Second, 45*time.Second)
		case portal, sleep:
			f.replica, f.to = nil, at+between(time.Second, 45*time.Second)
		}
		// A host has one fault at a time.
		if !slices.ContainsFunc(s.faults, func(g fault) bool { return g.to >= at && g.client == f.client && g.replica == f.replica }) {
			s.faults = append(s.faults, f)
		}
	}
	return s
}

// awaitWaking stops a goroutine of a client that sleeps. A session calls OnEvent from the
// goroutine that keeps its time, so it misses its heartbeats while the clock runs on.
func (s *schedule) awaitWaking(c *client) {
	for _, f := range s.find(c, nil, s.now(), s.now(), sleep) {
		time.Sleep(f.to - s.now())
	}
}

func (s *schedule) inflict(f fault) {
	c, r, lasts := f.client, f.replica, f.to-f.from
	switch f.kind {
	case restart, crash, powerLoss:
		map[faultKind]func(){restart: r.stop, crash: r.crash, powerLoss: r.losePower}[f.kind]()
		time.Sleep(lasts)
		r.start()
	case serverKey:
		r.useKey(1 - slices.Index(s.keys[:], r.keys.Load().Key))
	case clientKey:
		c.useKey(newKey(), s.keys[:]...)
	case partition:
		s.change(func() { c.cutOff[r]++ })
		time.Sleep(lasts)
		s.change(func() { c.cutOff[r]-- })
	case cut:
		c.cut()
	case portal:
		s.during(&c.portal, lasts, c.cutNearEnd)
	case sleep:
		s.during(&c.offline, lasts, nil)
		if lasts > 20*time.Second { // its NAT has forgotten it
			c.cutNearEnd()
		}
	}
}

// run makes short calls with little patience, short ones with much, and long ones.
func (s *schedule) run() map[*client][]call {
	var running sync.WaitGroup
	for _, f := range s.faults {
		running.Go(func() {
			time.Sleep(f.from)
			s.inflict(f)
		})
	}
	calls := make(map[*client][]call)
	for _, c := range s.clients {
		running.Go(func() {
			made := repeat(int(callsUntil/callEvery), callEvery, func(i int) call {
				switch s.awaitWaking(c); {
				case i%16 == 0:
					return c.call(20*time.Second, 10*time.Minute)
				case i%2 == 0:
					return c.call(0, 10*time.Minute)
				}
				return c.call(0, 2*time.Second)
			})
			s.with(func() { calls[c] = made })
		})
	}
	running.Wait()
	time.Sleep(time.Minute) // for a call that might yet run
	return calls
}

// find returns the faults of some kinds that concern c and r at any time in a span. r may be nil for any.
func (s *schedule) find(c *client, r *replica, from, to time.Duration, kinds ...faultKind) []fault {
	return slices.DeleteFunc(slices.Clone(s.faults), func(f fault) bool {
		return !slices.Contains(kinds, f.kind) || f.to < from || f.from > to ||
			f.client != nil && f.client != c || f.replica != nil && r != nil && f.replica != r
	})
}

func (s *schedule) any(c *client, r *replica, from, to time.Duration, kinds ...faultKind) bool {
	return len(s.find(c, r, from, to, kinds...)) > 0
}

// checkAbandonedCalls: a call that was given up before it could leave its host never runs.
// It could not if, all its life, its replica was known to be out of reach.
func (s *schedule) checkAbandonedCalls(c *client, calls []call) {
	for _, k := range calls {
		at := slices.IndexFunc(s.replicas, func(r *replica) bool { return r.addr == s.ranOn(k) })
		if k.err == nil || at < 0 {
			continue
		}
		_, hadStream := errors.AsType[*callError](k.err)
		if !hadStream || slices.ContainsFunc(s.find(c, s.replicas[at], k.began, k.began, partition, portal, sleep, powerLoss), func(f fault) bool {
			return k.ended < f.to && (k.began > f.from+noticeLimit || f.kind == portal && k.began > f.from)
		}) {
			s.Errorf("the call %s, from %v to %v, was abandoned and ran on %s: %v", k.id, k.began, k.ended, s.ranOn(k), k.err)
		}
	}
}

// checkFailedCalls: a call fails only with its session, or when patience runs out during an
// outage. A graceful restart is no outage, and a session is lost only as the manual says.
func (s *schedule) checkFailedCalls(c *client, calls []call) {
	for _, k := range calls {
		failure, hadStream := errors.AsType[*callError](k.err)
		from := k.began - recoveryLimit
		var excused bool
		switch {
		case k.err == nil:
			continue
		case k.abandoned && k.ended-k.began < time.Minute || !hadStream:
			excused = s.any(c, nil, from, k.ended, faultKinds[3:]...)
		default:
			r := s.replicas[slices.IndexFunc(s.replicas, func(r *replica) bool { return r.addr == failure.replica })]
			excused = s.mayLoseSession(c, r, k.began-noticeLimit, k.ended)
		}
		if !excused {
			s.Errorf("the call %s, from %v to %v, failed: %v", k.id, k.began, k.ended, k.err)
			return
		}
	}
}

func (s *schedule) mayLoseSession(c *client, r *replica, from, to time.Duration) bool {
	// The server died, or closed its listener so that a broken link could not be replaced.
	if s.any(c, r, from, to, crash, powerLoss) || s.any(c, r, from, to, restart) && s.any(c, r, from, to, partition, cut, portal, sleep) {
		return true
	}
	// The server saw a working link reset, and the client could not be back within the grace.
	return slices.ContainsFunc(s.find(c, r, from, to, cut), func(f fault) bool {
		return s.any(c, r, f.from, f.from+grace, partition, portal, sleep) || s.needsLuck(c, f.from, f.from+grace)
	})
}

// needsLuck reports whether a limit in the manual applies. A dial function that takes turns
// inside resume.Dial serves the Dialer and each session that is away from one count. With two
// replicas of three gone, either may be dealt only those for a while.
func (s *schedule) needsLuck(c *client, from, to time.Duration) bool {
	return c.service.style == turnsInside && s.reachable(c, from, to) < 2
}

// reachable counts the replicas that c can reach throughout a span.
func (s *schedule) reachable(c *client, from, to time.Duration) (n int) {
	for _, r := range s.replicas {
		if !s.any(c, r, from, to, restart, crash, powerLoss, partition, portal, sleep) {
			n++
		}
	}
	return n
}

// checkRecovery: in any ten seconds for which a replica can be reached, a new call succeeds. A
// further fault may hit the new session, and so starts the ten seconds afresh.
func (s *schedule) checkRecovery(c *client, calls []call) {
	for from := time.Duration(0); from < callsUntil; from += 100 * time.Millisecond {
		to := from + recoveryLimit
		if s.needsLuck(c, from, to) {
			to = from + luckyLimit
		}
		for _, f := range s.find(c, nil, from, to, faultKinds[3:]...) {
			to = max(to, f.from+recoveryLimit)
		}
		for _, dial := range c.longDials { // the manual's one in sixteen, for a path that has become slow
			if dial[0] < to && dial[1] > from {
				to = max(to, dial[1]+recoveryLimit)
			}
		}
		succeeded := func(k call) bool { return k.err == nil && k.began >= from && k.ended <= to }
		if to < callsUntil && !slices.ContainsFunc(calls, succeeded) && s.reachable(c, from, to) > 0 {
			s.Errorf("no call of %s succeeded from %v to %v", c.addr, from, to)
			return
		}
	}
}
