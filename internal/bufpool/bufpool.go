// Package bufpool lends buffers to connections while they move data, so that
// idle ones hold none.
package bufpool

import "sync"

// sizes are the capacities on loan. Each is a power of two and some slack,
// because a round amount of data travels with headers and tags.
var sizes = [...]int{4 << 10, 17 << 10, 72 << 10, 136 << 10, 272 << 10}

var pools [len(sizes)]sync.Pool

// A Buffer is on loan from Get until Release. It arrives with stale content.
type Buffer struct {
	B     []byte // do not reassign
	class int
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

// Release returns b, which may be nil, to the pool.
func (b *Buffer) Release() {
	if b != nil {
		pools[b.class].Put(b)
	}
}
