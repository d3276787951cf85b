package mux

import (
	"sync"
	"time"
)

// A waiter is where a stream's readers, or its writers, block. The session's
// lock guards it.
type waiter struct {
	cond     sync.Cond
	deadline time.Time
	timer    *time.Timer // armed only by a wait, so setting a deadline is cheap
}

func (w *waiter) expired() bool {
	return !w.deadline.IsZero() && time.Until(w.deadline) <= 0
}

// wait returns after a wake, at the deadline, or for no reason.
func (w *waiter) wait() {
	switch {
	case w.deadline.IsZero():
	case w.timer == nil:
		w.timer = time.AfterFunc(time.Until(w.deadline), func() {
			w.cond.L.Lock()
			defer w.cond.L.Unlock()
			w.wake()
		})
	default:
		w.timer.Reset(time.Until(w.deadline))
	}
	w.cond.Wait()
}

func (w *waiter) wake() { w.cond.Broadcast() }

func (w *waiter) setDeadline(t time.Time) {
	w.deadline = t
	w.wake()
}

// cancel wakes everyone, and drops the timer's hold on the stream.
func (w *waiter) cancel() {
	if w.timer != nil {
		w.timer.Stop()
	}
	w.wake()
}
