package mux

import (
	"io"

	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/rawsock"
)

// ReadFrom copies from r until its end, with a large buffer only while r has
// much to give. It does not close the stream.
func (st *Stream) ReadFrom(r io.Reader) (int64, error) {
	return bufpool.Copy(splicer{st}, r)
}

// A splicer is a stream as ReadFrom writes to it.
type splicer struct{ stream *Stream }

func (w splicer) Write(p []byte) (int, error) { return w.stream.writeAll(p, true) }

// A dialogue follows the stream that sent data last. If the only data since has
// come on that stream, its next small write has nothing to be batched with.
type dialogue struct {
	stream   uint32
	answered bool
}

func (d *dialogue) gotData(stream uint32) {
	if d.answered = stream == d.stream; !d.answered {
		d.stream = 0
	}
}

// splice sends the start of p from this goroutine, if nothing else wants the
// connection, and returns how much. That saves two copies and waking two
// goroutines. A small write waits for a batch, except in a dialogue. The session's
// lock is held, but released meanwhile.
func (st *Stream) splice(p []byte) int {
	s := st.session
	o := &s.out
	size := int(min(int64(len(p)), st.credit, int64(o.limit)))
	sparse := size <= sparseSize
	worthIt := !sparse || size > 0 && o.dialogue == dialogue{st.id, true}
	if s.direct == nil || !worthIt || o.sending || o.splicing || len(o.queue)+o.promised+len(o.waiting) > 0 {
		return 0
	}
	o.splicing = true
	o.unsent += size
	o.noteData(st, sparse)
	head := header{kind: typeData, stream: st.id, length: uint32(size)}.appendTo(o.scratch[:0])
	s.mu.Unlock()
	outcome := s.direct(head, p[:size])
	s.mu.Lock()
	o.splicing = false
	if o.finishing {
		o.ready.Signal()
	}
	switch outcome {
	case rawsock.Declined:
		o.unsent -= size
		return 0
	case rawsock.Held:
		o.queued += size
		o.put(signal(st.id, 0), nil) // any frame makes sendLoop push the rest out
	case rawsock.Sent:
		o.unsent -= size
		o.pace(size, 0)
	}
	st.credit -= int64(size)
	st.skipped += int64(size)
	return size
}

// repay takes from the peer's credit what splice has spent, and returns the rest,
// which is for yamux. Its own count is thus always credit + skipped.
func (st *Stream) repay(credit uint32) (rest uint32) {
	n := uint32(min(st.skipped, int64(credit)))
	st.skipped -= int64(n)
	st.gotCredit(n)
	return credit - n
}
