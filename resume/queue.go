package resume

import "github.com/keyaknet/keyaknet/internal/bufpool"

const largestChunk = 64 << 10

// A queue holds bytes in borrowed chunks, and none while it is empty. Every chunk
// but the first and the last is at least half full.
type queue struct {
	chunks []chunk
	size   int
}

type chunk struct {
	data     []byte // lies in borrowed; its capacity is room to append
	borrowed *bufpool.Buffer
}

func (q *queue) append(p []byte) {
	q.size += len(p)
	for len(p) > 0 {
		if q.room() == 0 {
			borrowed := bufpool.Get(min(q.size, largestChunk))
			q.chunks = append(q.chunks, chunk{borrowed.B[:0], borrowed})
		}
		last, n := &q.chunks[len(q.chunks)-1], min(len(p), q.room())
		last.data, p = append(last.data, p[:n]...), p[n:]
	}
}

// room returns how much the last chunk can still take.
func (q *queue) room() int {
	if len(q.chunks) == 0 {
		return 0
	}
	last := q.chunks[len(q.chunks)-1].data
	return cap(last) - len(last)
}

// adopt appends the first n bytes of borrowed, and takes over the loan.
func (q *queue) adopt(borrowed *bufpool.Buffer, n int) {
	if n < len(borrowed.B)/2 || q.size > 0 && q.room() > len(q.chunks[len(q.chunks)-1].data) {
		q.append(borrowed.B[:n])
		borrowed.Release()
		return
	}
	q.chunks = append(q.chunks, chunk{borrowed.B[:n], borrowed})
	q.size += n
}

// copyAt fills p from the bytes that follow the first skip, and returns how many.
func (q *queue) copyAt(p []byte, skip int) (n int) {
	for _, c := range q.chunks {
		if n == len(p) {
			break
		}
		if skip < len(c.data) {
			n += copy(p[n:], c.data[skip:])
		}
		skip = max(skip-len(c.data), 0)
	}
	return n
}

// discard drops the first n bytes.
func (q *queue) discard(n int) {
	q.size -= n
	for n > 0 {
		first := &q.chunks[0]
		if n < len(first.data) {
			first.data = first.data[n:]
			return
		}
		n -= len(first.data)
		first.borrowed.Release()
		*first, q.chunks = chunk{}, q.chunks[1:]
	}
	if q.size == 0 {
		q.chunks = nil
	}
}

func (q *queue) clear() { q.discard(q.size) }
