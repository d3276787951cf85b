package link

import (
	"sync"
	"time"
)

const (
	// A link carries bulk data while it moves bulkRate bytes a second, and for bulkLasts after.
	bulkRate  = 32 << 10
	bulkLasts = 2 * time.Second

	// LookEvery is how often Use must be called for a true picture.
	LookEvery = 250 * time.Millisecond

	// settleTime, and a round trip, is the age at which connections count as long-lived.
	settleTime = 500 * time.Millisecond

	// activeBytes is less than a keystroke and its echo, and more than a ping and its answer.
	activeBytes = 64
)

// A Use says what a link has been carrying.
type Use struct {
	Connections int
	Bulk        bool
	Settled     time.Time // since when it has had a long-lived connection; zero if it has none
	Arrival     time.Time // of the latest connection
	Active      time.Time // when data last moved
}

// A meter finds a link's Use from its counters, each time that it is asked.
type meter struct {
	mu       sync.Mutex // guards the rest
	use      Use
	looked   time.Time
	bytes    uint64 // at that time
	lastBulk time.Time
}

// NoteArrival says that a new connection has come to l.
func (l *Link) NoteArrival() {
	l.meter.mu.Lock()
	defer l.meter.mu.Unlock()
	l.meter.use.Arrival = time.Now()
}

// Use looks at the link.
func (l *Link) Use() Use {
	m := &l.meter
	m.mu.Lock()
	defer m.mu.Unlock()
	now, connections, bytes := time.Now(), l.NumConnections(), l.Session.BytesSent()+l.Session.BytesReceived()
	if passed := now.Sub(m.looked); passed >= LookEvery {
		if float64(bytes-m.bytes) >= bulkRate*passed.Seconds() {
			m.lastBulk = now
		}
		if bytes-m.bytes >= activeBytes {
			m.use.Active = now
		}
		m.looked, m.bytes = now, bytes
	}
	m.use.Connections, m.use.Bulk = connections, connections > 0 && now.Sub(m.lastBulk) < bulkLasts
	switch {
	case connections == 0:
		m.use.Settled = time.Time{}
	case m.use.Settled.IsZero() && now.Sub(m.use.Arrival) >= settleTime+l.Session.RoundTrip():
		m.use.Settled = now
	}
	return m.use
}

// NumConnections counts the streams that may carry data.
func (l *Link) NumConnections() int { return max(l.Session.NumStreams()-int(l.idleStreams.Load()), 0) }

// Discount has NumConnections leave out one stream that carries no data, until undo.
func (l *Link) Discount() (undo func()) {
	l.idleStreams.Add(1)
	return func() { l.idleStreams.Add(-1) }
}

// Unused reports whether l has no stream at all.
func (l *Link) Unused() bool { return l.Session.NumStreams() == 0 }
