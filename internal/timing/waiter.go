// Package timing has the ways of waiting that several layers share: for a
// condition under a deadline, and between attempts.
package timing

import (
	"sync"
	"time"
)

// A Waiter is a condition variable whose Wait also ends at a deadline. The lock
// given to Init guards it, and is held for every other method.
type Waiter struct {
	cond     sync.Cond
	deadline time.Time
	timer    *time.Timer // armed only by Wait, so setting a deadline is cheap
	woken    func()      // see AfterWait
}

// Init ties w to its lock.
func (w *Waiter) Init(mu *sync.Mutex) { w.cond.L = mu }

// Deadline returns the deadline, which is zero if there is none.
func (w *Waiter) Deadline() time.Time { return w.deadline }

// Expired reports whether the deadline has passed.
func (w *Waiter) Expired() bool {
	return !w.deadline.IsZero() && time.Until(w.deadline) <= 0
}

// Wait returns after a Wake, at the deadline, or for no reason.
func (w *Waiter) Wait() {
	w.armTimer()
	w.cond.Wait()
}

// AfterWait is Wait with no goroutine to wait in. It returns at once, and starts f on
// a new one when Wait would have returned. Only one f may be pending.
func (w *Waiter) AfterWait(f func()) {
	w.armTimer()
	w.woken = f
}

func (w *Waiter) armTimer() {
	switch {
	case w.deadline.IsZero():
	case w.timer == nil:
		w.timer = time.AfterFunc(time.Until(w.deadline), func() {
			w.cond.L.Lock()
			defer w.cond.L.Unlock()
			w.Wake()
		})
	default:
		w.timer.Reset(time.Until(w.deadline))
	}
}

// WaitUntil is Wait under the deadline t, for a Waiter that one goroutine uses.
func (w *Waiter) WaitUntil(t time.Time) {
	w.deadline = t
	w.Wait()
}

// WaitForWake is Wait with no regard for the deadline.
func (w *Waiter) WaitForWake() { w.cond.Wait() }

// Wake ends every Wait that is under way.
func (w *Waiter) Wake() {
	w.cond.Broadcast()
	if f := w.woken; f != nil {
		w.woken = nil
		go f()
	}
}

// SetDeadline moves the deadline, also for those who wait.
func (w *Waiter) SetDeadline(t time.Time) {
	w.deadline = t
	w.Wake()
}

// Stop is Wake, and drops the timer's hold on whatever contains w.
func (w *Waiter) Stop() {
	if w.timer != nil {
		w.timer.Stop()
	}
	w.Wake()
}
