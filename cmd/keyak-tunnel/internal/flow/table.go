package flow

import (
	"container/list"
	"errors"
	"sync"
	"time"
)

// IdleTimeout is how long a flow lasts with nothing in either direction.
const IdleTimeout = 2 * time.Minute

// The causes with which a table ends a flow.
var (
	ErrIdle    = errors.New("nothing came in either direction for two minutes")
	ErrEvicted = errors.New("the idlest flow gave way")
)

// A Table holds the flows that count against one limit. The zero value is empty.
type Table struct {
	mu    sync.Mutex
	flows list.List // of *Flow, the idlest first
}

// EvictIdlest ends the flow that has been idle for longest, and reports whether
// there was one. That flow's place is free by then.
func (t *Table) EvictIdlest() bool {
	t.mu.Lock()
	idlest := t.flows.Front()
	t.mu.Unlock()
	if idlest == nil {
		return false
	}
	_ = idlest.Value.(*Flow).End(ErrEvicted)
	return true
}

func (t *Table) add(f *Flow) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f.place, f.active = t.flows.PushBack(f), time.Now()
	f.idle = time.AfterFunc(IdleTimeout, func() {
		if t.expired(f) {
			_ = f.End(ErrIdle)
		}
	})
}

// expired reports whether f has been idle for long enough, and else sets its timer again.
func (t *Table) expired(f *Flow) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	left := IdleTimeout - time.Since(f.active)
	if left > 0 && f.place != nil {
		f.idle.Reset(left)
	}
	return left <= 0
}

func (t *Table) touch(f *Flow) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f.place != nil {
		f.active = time.Now()
		t.flows.MoveToBack(f.place)
	}
}

func (t *Table) remove(f *Flow) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f.idle.Stop()
	t.flows.Remove(f.place)
	f.place = nil
}
