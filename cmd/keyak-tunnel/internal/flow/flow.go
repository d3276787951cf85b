package flow

import (
	"cmp"
	"container/list"
	"context"
	"sync"
	"time"
)

// A Reason says in one word why a datagram was dropped.
type Reason string

// The reasons.
const (
	QueueFull  Reason = "queue_full"  // the link is slower than the sender
	Stale      Reason = "stale"       // it waited too long, here or on its way
	NoFlow     Reason = "no_flow"     // its flow was refused, or has ended
	Denied     Reason = "denied"      // its source may not use the forward
	Malformed  Reason = "malformed"   // its SOCKS header is bad
	TooLarge   Reason = "too_large"   // over MaxDatagram, as IPv6 allows
	SendFailed Reason = "send_failed" // the system would not send it on
)

// A Meter counts a flow's datagrams. Its methods are called concurrently, and must not block.
type Meter interface {
	Sent(size int)     // into the tunnel
	Received(size int) // out of it
	Dropped(Reason)
}

// A Flow is one end of a flow. It takes datagrams from the start, and sends them once
// Request or Serve gives it a stream.
type Flow struct {
	cut, ctx context.Context // ctx ends with the flow, and cut is its parent
	cancel   context.CancelCauseFunc
	began    time.Time
	meter    Meter
	queue    queue
	table    *Table
	release  func()
	ended    sync.Once

	// The table's lock guards these.
	place  *list.Element // nil once the flow has ended
	active time.Time
	idle   *time.Timer
}

// New starts a flow, which the end of ctx cuts. release gives back its place within the
// limit that table stands for. The caller must see to it that End is called.
func New(ctx context.Context, table *Table, meter Meter, release func()) *Flow {
	f := &Flow{
		cut: ctx, began: time.Now(), meter: meter, table: table, release: release,
		queue: queue{meter: meter, ready: make(chan struct{}, 1)},
	}
	f.ctx, f.cancel = context.WithCancelCause(ctx)
	table.add(f)
	return f
}

// Context ends with the flow, and [context.Cause] says why.
func (f *Flow) Context() context.Context { return f.ctx }

// Push queues a datagram for the other end, or drops it. It keeps data, and never waits.
func (f *Flow) Push(data []byte) {
	if len(data) > MaxDatagram {
		f.meter.Dropped(TooLarge)
		return
	}
	f.table.touch(f)
	f.queue.push(data)
}

// End ends the flow, and returns the first cause that it was given.
func (f *Flow) End(cause error) error {
	f.ended.Do(func() {
		// A cut may have closed the flow's socket before it has reached f.ctx.
		f.cancel(cmp.Or(context.Cause(f.cut), cause))
		f.queue.close()
		f.release()
		f.table.remove(f) // last, so that whoever finds no flow to evict finds its place free
	})
	return context.Cause(f.ctx)
}
