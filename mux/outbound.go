package mux

import (
	"net"
	"slices"
	"sync"
	"time"

	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/rawsock"
	"github.com/keyaknet/keyaknet/internal/timing"
)

const (
	// A batch is what one write to the connection carries. Its limit follows
	// the link's speed, so that a batch takes about batchTime, and what comes
	// next never waits long behind it. Where the connection ends in a TCP socket,
	// the kernel knows that speed better, and can lower the limit further.
	smallestBatch = 16 << 10
	largestBatch  = 256 << 10
	batchTime     = 10 * time.Millisecond

	// A write of up to sparseSize, from a stream that has nothing else in the
	// batch, does not wait its turn behind bulk data, unless the batch has
	// reached sparseLimit.
	sparseSize  = 2 << 10
	sparseLimit = 2 * largestBatch

	// Both ends work through a batch as a whole, which is what delays a sparse
	// stream on a fast link. After its write, so many batches are kept smaller.
	sharedBatch   = 64 << 10
	sharedBatches = 256

	// maxAnswers caps the frames that the peer can make us queue by asking.
	maxAnswers = 1 << 16

	// writeErrorGrace lets what has arrived be read before a failed write ends
	// the session.
	writeErrorGrace = time.Second
)

// outbound collects frames into the next batch. Putting a frame never blocks;
// instead, a stream waits for its turn before it gives data to yamux. The
// session's lock guards all of it.
type outbound struct {
	ready    timing.Waiter // wakes sendLoop
	queue    []byte        // starts in borrowed
	borrowed *bufpool.Buffer
	batch    uint64    // numbers the batch being filled, from 1
	lastSent time.Time // when the batch before it was taken

	limit    int       // for load
	load     int       // bulk data admitted to this batch
	promised int       // data admitted, still on its way through yamux
	waiting  []*Stream // for their turn, oldest first
	unsent   int       // data admitted that the connection has not taken
	queued   int       // the part of it that is in queue

	link rawsock.Advice // the latest

	// Session.sent, as it was when the connection had taken the latest data and the latest FIN.
	dataEnd, finEnd uint64
	queuedFIN       bool

	lastBulk uint32 // the stream that last sent bulk data
	shared   int    // how many more batches stay within sharedBatch

	exchange exchange

	answers int                 // frames in this batch that the peer asked for
	refused map[uint32]struct{} // streams with such a RST in this batch

	sending       bool             // sendLoop is writing a batch, or waits for it to leave
	sentData      bool             // it has had data to send since the last checkLink
	sendingDirect bool             // a stream is writing to the connection by itself
	scratch       [headerSize]byte // for sendDirect
	finishing     bool             // sendLoop is to end once the queue is empty
	shut          bool             // frames are dropped
}

func (o *outbound) init(mu *sync.Mutex) {
	o.ready.Init(mu)
	o.batch, o.limit, o.link.Batch = 1, smallestBatch, largestBatch
	o.refused = make(map[uint32]struct{})
}

func (o *outbound) put(h header, body []byte) {
	if o.shut {
		return
	}
	if need := len(o.queue) + headerSize + len(body); need > cap(o.queue) && cap(o.queue) < largestBatch {
		if need > sparseSize {
			need = largestBatch
		}
		larger := bufpool.Get(need)
		o.queue = append(larger.B[:0], o.queue...)
		o.borrowed.Release()
		o.borrowed = larger
	}
	o.queue = append(h.appendTo(o.queue), body...)
	o.ready.Wake()
}

// answer puts a frame that the peer has asked for.
func (o *outbound) answer(h header) {
	if !o.finishing {
		o.answers++
		o.put(h, nil)
	}
}

// refuse answers with a reset, once per batch however many frames ask for it.
func (o *outbound) refuse(stream uint32) {
	if _, ok := o.refused[stream]; !ok && !o.finishing {
		o.refused[stream] = struct{}{}
		o.answer(signal(stream, flagRST))
	}
}

// admit returns how many of want bytes st may send now. If none, st is in line,
// and is woken when it is first; it must call admit again, or withdraw.
func (o *outbound) admit(st *Stream, want int) int {
	sparse := want <= sparseSize && st.batch != o.batch && len(o.queue)+o.promised < sparseLimit
	if !sparse {
		want = min(want, o.limit/2)
		if len(o.waiting) > 0 && o.waiting[0] != st || o.load+want > o.limit {
			if !st.queuedToSend {
				st.queuedToSend = true
				o.waiting = append(o.waiting, st)
			}
			return 0
		}
		o.load += want
	}
	o.noteData(st, sparse)
	o.withdraw(st)
	st.batch = o.batch
	o.promised += want
	o.unsent += want
	return want
}

// noteData records that st is sending data.
func (o *outbound) noteData(st *Stream, sparse bool) {
	o.exchange = exchange{stream: st.id}
	if !sparse {
		o.lastBulk = st.id
	} else if st.id != o.lastBulk {
		o.shared = sharedBatches
	}
}

// withdraw takes st out of the line, if it is in it.
func (o *outbound) withdraw(st *Stream) {
	if !st.queuedToSend {
		return
	}
	st.queuedToSend = false
	if i := slices.Index(o.waiting, st); i > 0 {
		o.waiting = slices.Delete(o.waiting, i, i+1)
		return
	}
	o.waiting[0] = nil
	o.waiting = o.waiting[1:]
	o.wakeFirst()
}

func (o *outbound) wakeFirst() {
	if len(o.waiting) > 0 && o.load < o.limit {
		o.waiting[0].writable.Wake()
	}
}

// idle reports whether sendLoop must wait for a batch.
func (o *outbound) idle() bool {
	return len(o.queue) == 0 && !o.shut && (!o.finishing || o.promised > 0 || o.sendingDirect)
}

// releaseSender lets sendLoop give up its goroutine, until there is data again.
func (o *outbound) releaseSender() {
	if o.sentData {
		o.sentData = false
		o.ready.Wake()
	}
}

// next takes the batch. It returns nil when no more will come.
func (o *outbound) next() ([]byte, *bufpool.Buffer) {
	batch, borrowed := o.queue, o.borrowed
	o.queue, o.borrowed = nil, nil
	o.batch++
	o.answers = 0
	clear(o.refused)
	o.load = min(o.promised, o.limit/2) // leaves room for the first in line
	o.wakeFirst()
	return batch, borrowed
}

// pace adjusts the limit after a batch of n bytes took the given time.
func (o *outbound) pace(n int, took time.Duration) {
	switch {
	case took > batchTime:
		o.limit = max(o.limit/2, smallestBatch)
	case took < batchTime/2 && n >= o.limit/2:
		o.limit = min(o.limit*2, largestBatch)
	}
	if o.shared > 0 {
		o.shared--
		o.limit = min(o.limit, sharedBatch)
	}
	o.limit = min(o.limit, o.link.Batch)
}

func (o *outbound) finish() {
	o.finishing = true
	o.ready.Wake()
}

func (o *outbound) abandon() {
	o.borrowed.Release()
	o.queue, o.borrowed, o.shut = nil, nil, true
	o.ready.Wake()
}

// sendLoop is the only writer of the connection that may wait for it. It keeps its
// goroutine only while it has data to send.
func (s *Session) sendLoop() {
	over, err := s.sendBatches()
	if !over {
		return
	}
	defer close(s.sendEnded)
	if err == nil {
		half, ok := s.conn.(interface{ CloseWrite() error })
		if !ok {
			s.disconnectInOrder(net.ErrClosed) // the peer can be told in no other way
			return
		}
		if isClosed(s.disconnected) {
			return
		}
		err = half.CloseWrite()
	}
	if err != nil {
		select {
		case <-s.disconnected:
		case <-time.After(writeErrorGrace):
			s.disconnect(linkLost(err))
		}
	}
}

func (s *Session) sendBatches() (over bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		for ; s.out.idle(); s.out.ready.Wait() {
			if !s.out.sentData {
				s.out.ready.AfterWait(s.sendLoop)
				return false, nil
			}
		}
		batch, borrowed := s.out.next()
		if batch == nil {
			s.out.shut = true
			return true, nil
		}
		began, data, link := time.Now(), s.out.queued, s.out.link
		end := s.sent.Load() + uint64(len(batch))
		if data > 0 {
			s.out.dataEnd, s.out.sentData = end, true
		}
		if s.out.queuedFIN {
			s.out.finEnd = end
		}
		s.out.lastSent, s.out.queued, s.out.queuedFIN, s.out.sending = began, 0, false, true
		s.mu.Unlock()
		n, err := bufpool.WriteAll(s.conn, batch)
		s.sent.Add(uint64(n))
		took := time.Since(began)
		borrowed.Release()
		bulky := data >= sparseSize
		if bulky {
			link = s.sendQueue.Advise()
		}
		s.mu.Lock()
		if err != nil {
			return true, err
		}
		s.out.unsent -= data
		s.out.link = link
		s.wrote(len(batch), took)
		if bulky && link.Wait {
			// Data now waits here, where a small frame can pass it, and not in the socket.
			s.mu.Unlock()
			s.sendQueue.Wait()
			s.mu.Lock()
		}
		s.out.sending = false
	}
}
