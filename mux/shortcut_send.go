package mux

import (
	"io"

	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/rawsock"
)

// The sending shortcut. While nothing else wants the connection, and it can be
// written without waiting, ReadFrom writes a data frame to it from its own
// goroutine. That saves two copies and waking two goroutines. All other data goes
// the ordinary way, through yamux, a batch and sendLoop.
//
// The ordinary path enters it in two places: write calls sendDirect, and
// continueFrame calls takeDirectCredit, since yamux never saw those bytes.

// ReadFrom copies from r until its end, with a large buffer only while r has
// much to give. It does not close the stream.
func (st *Stream) ReadFrom(r io.Reader) (int64, error) {
	return bufpool.Copy(directWriter{st}, r)
}

// A directWriter is a stream as ReadFrom writes to it.
type directWriter struct{ stream *Stream }

func (w directWriter) Write(p []byte) (int, error) { return w.stream.send(p, true, nil) }

func (w directWriter) WriteShared(buf *bufpool.Buffer, n int) (int, error) {
	return w.stream.send(buf.B[:n], true, buf)
}

// An exchange follows the stream that sent data last. If the only data since has
// come on that stream, its next small write has nothing to be batched with.
type exchange struct {
	stream   uint32
	answered bool
}

func (d *exchange) gotData(stream uint32) {
	if d.answered = stream == d.stream; !d.answered {
		d.stream = 0
	}
}

// sendDirect sends the start of p by the shortcut, if it can, and returns how much.
// A small write is left for a batch, unless it continues an exchange, and so is a
// large one on a slow link. The session's lock is held, but released meanwhile.
func (st *Stream) sendDirect(p []byte, loan rawsock.Loan) int {
	s := st.session
	o := &s.out
	size := int(min(int64(len(p)), st.credit, int64(o.limit)))
	sparse := size <= sparseSize
	worthIt := !sparse && !o.link.Wait || sparse && size > 0 && o.exchange == exchange{st.id, true}
	if s.direct == nil || !worthIt || o.sending || o.sendingDirect || len(o.queue)+o.promised+len(o.waiting) > 0 {
		return 0
	}
	o.sendingDirect = true
	o.unsent += size
	o.noteData(st, sparse)
	head := header{kind: typeData, stream: st.id, length: uint32(size)}.appendTo(o.scratch[:0])
	link := o.link
	s.mu.Unlock()
	outcome := s.direct(head, p[:size], loan)
	if !sparse {
		link = s.sendQueue.Advise()
	}
	s.mu.Lock()
	o.sendingDirect, o.link = false, link
	if o.finishing {
		o.ready.Wake()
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
		s.wrote(size, 0)
	}
	o.dataEnd = s.sent.Add(uint64(headerSize + size))
	st.credit -= int64(size)
	st.sentDirect += int64(size)
	return size
}

// takeDirectCredit takes from the peer's credit what sendDirect has spent, and returns the rest,
// which is for yamux. Its own count is thus always credit + sentDirect.
func (st *Stream) takeDirectCredit(credit uint32) (rest uint32) {
	n := uint32(min(st.sentDirect, int64(credit)))
	st.sentDirect -= int64(n)
	st.gotCredit(n)
	return credit - n
}
