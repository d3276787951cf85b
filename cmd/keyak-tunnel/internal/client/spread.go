package client

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
)

const (
	// mostLinks is how many the client keeps at most, unless the setting says otherwise.
	mostLinks = 8

	// spareLasts is how long a spare link is kept ready after the last new connection.
	spareLasts = 10 * time.Second

	// A path with a round trip under nearby is a local network. One link is enough there,
	// unless data waits in a queue for as long as queued. On loopback, a busy CPU is the
	// likelier cause of a delay.
	nearby         = 5 * time.Millisecond
	nearbyLoopback = 15 * time.Millisecond
	queued         = 200 * time.Millisecond

	// A long-lived connection is in use if it has moved data within inUse.
	inUse = time.Minute

	// Connections that come within burstWindow of each other are a burst.
	burstWindow = 5 * time.Millisecond

	// longestDetour bounds a connection's wait for a link of its own, while another works.
	longestDetour = 2 * time.Second
)

// A spread is the [pool.Policy] of the setting links. Without that setting it keeps one link,
// and a spare one while new connections would otherwise land beside bulk data, or beside
// the only long-lived ones. A download fills the queues of its link, and each lost packet
// stops all that share it.
type spread struct {
	config  func() *config.Client
	arrival atomic.Pointer[arrival] // of the latest connection
}

type arrival struct {
	at    time.Time
	burst bool
}

// arrive notes a new connection, and reports whether it is the first for a while.
func (s *spread) arrive() (afterLull bool) {
	now, last := time.Now(), s.latest()
	s.arrival.Store(&arrival{now, now.Sub(last.at) < burstWindow})
	return now.Sub(last.at) >= spareLasts
}

func (s *spread) latest() arrival {
	if a := s.arrival.Load(); a != nil {
		return *a
	}
	return arrival{}
}

// Target also retires a spare link that is no longer needed.
func (s *spread) Target(links []*clientLink) (n int, again time.Duration) {
	if n := s.config().Links; n > 0 || len(links) == 0 {
		return max(n, 1), 0
	}
	busy := time.Since(s.latest().at) < spareLasts
	for _, l := range links {
		use := l.link.Use()
		if busy = busy || use.Bulk; use.Connections > 0 || len(links) > 1 {
			again = 4 * link.LookEvery // an old connection may begin a download at any time
		}
	}
	if busy {
		again = link.LookEvery
	}
	for i, l := range slices.Backward(links) {
		idle := l.link.Unused() && min(l.link.Age(), time.Since(l.link.Use().Arrival)) >= spareLasts
		if len(links) > 1 && idle && (!busy || !crowded(slices.Delete(slices.Clone(links), i, i+1))) {
			l.retire()
			return len(links) - 1, again
		}
	}
	if busy && len(links) < mostLinks && crowded(links) {
		return len(links) + 1, again
	}
	return len(links), again
}

// crowded reports whether a further link would be better for a new connection than any of links.
func crowded(links []*clientLink) bool {
	var calm []link.Use
	var distant bool
	for _, l := range links {
		use := l.link.Use()
		if !use.Bulk {
			calm = append(calm, use)
		}
		distant = distant || l.distant() || use.Bulk && l.link.Session.RoundTrip() > queued
	}
	return distant && (len(calm) == 0 || len(calm) == 1 && !calm[0].Settled.IsZero())
}

// Choose has a caller wait for a link that is being added only if that is worth its handshake.
func (s *spread) Choose(usable []*clientLink, adding bool, waited time.Duration) (_ *clientLink, wait time.Duration) {
	links := make([]*link.Link, len(usable))
	for i, l := range usable {
		links[i] = l.link
	}
	fixed, choose := s.config().Links > 0, link.Calmest
	if fixed {
		choose = link.LeastBusy
	}
	l := usable[choose(links)]
	if adding {
		var patience time.Duration
		switch use, detour := l.link.Use(), min(2*l.setup+100*time.Millisecond, longestDetour); {
		case fixed && (use.Connections > 0 || time.Since(use.Arrival) < detour), use.Bulk:
			patience = detour
		case fixed || use.Settled.IsZero():
		case time.Since(use.Active) < inUse || s.latest().burst:
			patience = detour
		default:
			patience = burstWindow // to see whether others follow
		}
		if waited < patience {
			return nil, patience - waited
		}
	}
	l.link.Take()
	return l, 0
}
