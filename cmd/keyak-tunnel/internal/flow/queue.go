package flow

import (
	"sync"
	"time"
)

const (
	// A queue holds at most queueSize bytes, and charges each datagram queueOverhead
	// more than its length, so that empty ones are bounded too.
	queueSize     = 256 << 10
	queueOverhead = 64

	// queueAge is how long a datagram may wait to be sent. A flow's first may wait for
	// maxAge, since a link may have to be made for it.
	queueAge = 500 * time.Millisecond
)

type queued struct {
	data    []byte
	arrived time.Time
	first   bool // of its flow
}

func (d queued) cost() int { return len(d.data) + queueOverhead }

func (d queued) expired() bool {
	if d.first {
		return time.Since(d.arrived) > maxAge
	}
	return time.Since(d.arrived) > queueAge
}

// A queue holds the datagrams that wait for the link. When it is full the oldest
// gives way, unless that is the flow's first.
type queue struct {
	meter Meter
	ready chan struct{} // has a token while items may be waiting

	mu      sync.Mutex // guards the rest
	items   []queued
	size    int
	sweeper *time.Timer // nil unless a sweep is due
	started bool
	closed  bool
}

func (q *queue) push(data []byte) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		q.meter.Dropped(NoFlow)
		return
	}
	d := queued{data: data, arrived: time.Now(), first: !q.started}
	q.started = true
	q.expire()
	for q.size+d.cost() > queueSize {
		if q.items[0].first {
			q.items[0], q.items[1] = q.items[1], q.items[0] // the queue has room for any two
		}
		q.shift()
		q.meter.Dropped(QueueFull)
	}
	q.items, q.size = append(q.items, d), q.size+d.cost()
	if q.sweeper == nil {
		q.sweeper = time.AfterFunc(maxAge, q.sweep)
	}
	q.signal()
}

// sweep frees what has expired while nothing was pushed or taken. Otherwise each flow
// that the link cannot serve would keep a full queue until it is idle.
func (q *queue) sweep() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.expire(); len(q.items) == 0 {
		q.items, q.sweeper = nil, nil
	} else {
		q.sweeper.Reset(queueAge)
	}
}

// take appends to batch the oldest datagrams, up to the one that reaches size bytes.
func (q *queue) take(batch []queued, size int) (_ []queued, taken int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.expire(); len(q.items) > 0 && taken < size; q.expire() {
		d := q.shift()
		batch, taken = append(batch, d), taken+frameHeaderSize+len(d.data)
	}
	if len(q.items) > 0 {
		q.signal()
	}
	return batch, taken
}

// close drops what is waiting, and all that is pushed later.
func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for range q.items {
		q.meter.Dropped(NoFlow)
	}
	q.items, q.size, q.closed = nil, 0, true
	if q.sweeper != nil {
		q.sweeper.Stop()
	}
}

func (q *queue) expire() {
	for len(q.items) > 0 && q.items[0].expired() {
		q.shift()
		q.meter.Dropped(Stale)
	}
}

func (q *queue) shift() queued {
	d := q.items[0]
	q.items[0] = queued{}
	q.items, q.size = q.items[1:], q.size-d.cost()
	return d
}

func (q *queue) signal() {
	select {
	case q.ready <- struct{}{}:
	default:
	}
}
