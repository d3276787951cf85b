// Package logqueue keeps a log's reader from stalling the program that writes it.
package logqueue

import (
	"bytes"
	"io"
	"sync"
	"time"
)

const (
	// maxQueued has room for the lines of 10,000 connections that end at once,
	// twice over.
	maxQueued = 8 << 20

	// maxWrite is what a pipe takes whole, so that lines of processes that share
	// one do not mix. A longer line is still written in one call.
	maxWrite = 4096
)

// A Queue is a writer that never waits. Each Write is a line, which a goroutine
// passes on in order. A line for which there is no room is dropped and counted.
type Queue struct {
	out io.Writer

	mu       sync.Mutex    // guards the rest
	batches  [][]byte      // whole lines, each batch for one write to out
	queued   int           // bytes in batches, and in the write under way
	idle     chan struct{} // closed when the goroutine ends; nil while there is none
	writes   uint64        // that have returned
	dropped  uint64
	reported uint64
	report   func(dropped uint64)
}

// New returns a queue that writes to out.
func New(out io.Writer) *Queue { return &Queue{out: out} }

// OnRecovery sets the function that is told how many lines were dropped, once the
// reader has caught up. It may write to q.
func (q *Queue) OnRecovery(report func(dropped uint64)) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.report = report
}

// Dropped returns how many lines have been lost in all.
func (q *Queue) Dropped() uint64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.dropped
}

// Write queues or drops line, and never fails.
func (q *Queue) Write(line []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.queued+len(line) > maxQueued {
		q.dropped++
		return len(line), nil
	}
	q.queued += len(line)
	if last := len(q.batches) - 1; last >= 0 && len(q.batches[last])+len(line) <= maxWrite {
		q.batches[last] = append(q.batches[last], line...)
	} else {
		q.batches = append(q.batches, bytes.Clone(line))
	}
	if q.idle == nil {
		q.idle = make(chan struct{})
		go q.writeOut()
	}
	return len(line), nil
}

func (q *Queue) writeOut() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.batches) > 0 {
		batch := q.batches[0]
		q.batches[0], q.batches = nil, q.batches[1:]
		q.mu.Unlock()
		n, err := q.out.Write(batch)
		q.mu.Lock()
		q.writes++
		q.queued -= len(batch)
		if err != nil {
			q.dropped += uint64(bytes.Count(batch[n:], []byte("\n")))
		} else if lost, report := q.dropped-q.reported, q.report; lost > 0 && report != nil && len(q.batches) == 0 {
			q.reported = q.dropped
			q.mu.Unlock()
			report(lost)
			q.mu.Lock()
		}
	}
	close(q.idle)
	q.idle = nil
}

// Flush waits for the queue to be empty, for at most limit. It gives up sooner if
// the reader takes nothing for a fifth of that.
func (q *Queue) Flush(limit time.Duration) {
	const checks = 5
	var before uint64
	for i := range checks {
		q.mu.Lock()
		idle, writes := q.idle, q.writes
		q.mu.Unlock()
		if idle == nil || i > 0 && writes == before {
			return
		}
		before = writes
		select {
		case <-idle:
			return
		case <-time.After(limit / checks):
		}
	}
}
