package resume

import (
	"bytes"
	"slices"

	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/rawsock"
)

const (
	largestChunk = 64 << 10

	// Data of leastShared bytes or more stays in its writer's buffer if it fills a
	// quarter of that, until a queue holds mostShared.
	leastShared = 32 << 10
	mostShared  = 8 << 20
)

// A queue holds bytes in borrowed chunks, and none while it is empty. Past
// mostShared bytes, every new chunk but the last is at least half full.
type queue struct {
	chunks []chunk
	size   int
	copied int // bytes since the last shared chunk; new chunks grow with it
}

type chunk struct {
	data     []byte       // its capacity is room to append
	borrowed rawsock.Loan // where data lies, unless it is nil
}

// appendFrame appends head and body. It saves the copy of a large body by taking a
// share of loan, the buffer in which that lies, if there is one.
func (q *queue) appendFrame(head, body []byte, loan rawsock.Loan) {
	if loan == nil || len(body) < max(leastShared, loan.Size()/4) || q.size >= mostShared {
		q.append(head)
		q.append(body)
		return
	}
	if len(head) > 0 {
		q.chunks = append(q.chunks, chunk{data: bytes.Clone(head)})
	}
	loan.Share()
	q.chunks = append(q.chunks, chunk{slices.Clip(body), loan})
	q.size, q.copied = q.size+len(head)+len(body), 0
}

func (q *queue) append(p []byte) {
	q.size += len(p)
	q.copied = min(q.copied+len(p), q.size)
	for len(p) > 0 {
		if q.room() == 0 {
			borrowed := bufpool.Get(min(q.copied, largestChunk))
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
		if first.borrowed != nil {
			first.borrowed.Release()
		}
		*first, q.chunks = chunk{}, q.chunks[1:]
	}
	if q.size == 0 {
		q.chunks = nil
	}
}

func (q *queue) clear() { q.discard(q.size) }
