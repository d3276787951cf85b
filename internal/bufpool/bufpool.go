// Package bufpool lends buffers to connections while they move data, so that
// idle ones hold none.
package bufpool

import (
	"sync"
	"sync/atomic"
)

// sizes are the capacities on loan. Each is a power of two and some slack,
// because a round amount of data travels with headers and tags.
var sizes = [...]int{4 << 10, 17 << 10, 72 << 10, 136 << 10, 272 << 10}

var pools [len(sizes)]sync.Pool

// A Buffer is on loan from Get until Release. It arrives with stale content.
type Buffer struct {
	B      []byte // do not reassign
	class  int
	shares atomic.Int32 // holders beside the first
}

// Get returns a buffer of at least n bytes. n is at most 272 KiB.
func Get(n int) *Buffer {
	class := 0
	for sizes[class] < n {
		class++
	}
	if b, ok := pools[class].Get().(*Buffer); ok {
		return b
	}
	return &Buffer{B: make([]byte, sizes[class]), class: class}
}

// Share adds a holder, who calls Release too. From then on nobody may write to b.
func (b *Buffer) Share() { b.shares.Add(1) }

// Size returns the memory that holding b costs.
func (b *Buffer) Size() int { return len(b.B) }

// Release gives up b, which may be nil. Its last holder returns it to the pool.
func (b *Buffer) Release() {
	switch {
	case b == nil:
	case b.shares.Load() == 0 || b.shares.Add(-1) < 0:
		b.shares.Store(0)
		pools[b.class].Put(b)
	}
}
