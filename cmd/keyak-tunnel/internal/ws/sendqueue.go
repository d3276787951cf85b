package ws

import (
	"errors"
	"net"
	"os"
	"sync"
	"time"

	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/rawsock"
	"github.com/keyaknet/keyaknet/internal/timing"
)

// maxQueued bounds the queue. Data never comes near it, since one batch is
// queued at a time. Answers to pings can, if the peer sends them and reads nothing.
const maxQueued = 2 * maxBatch

var errNotReading = errors.New("websocket: the peer sends pings, and does not read the answers")

// A sendQueue takes writes without waiting, and sends them in order. What the
// socket does not take at once is left to a goroutine, so a deadline ends only a
// caller's wait and never cuts a frame or a TLS record in two.
type sendQueue struct {
	socket net.Conn
	raw    *rawsock.Socket // may be nil

	mu       sync.Mutex    // guards the rest; never held during a call to the socket
	drained  timing.Waiter // has the write deadline
	queued   []byte        // lies in borrowed, unless it has outgrown that
	borrowed *bufpool.Buffer
	corked   bool  // a batch is being put together
	sending  bool  // a flush or its goroutine is under way, and only it writes to the socket
	err      error // the first failure
}

func (q *sendQueue) init(socket net.Conn, raw *rawsock.Socket) {
	q.socket, q.raw = socket, raw
	q.drained.Init(&q.mu)
}

// Write queues p.
func (q *sendQueue) Write(p []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.err == nil && len(q.queued)+len(p) > maxQueued {
		q.fail(errNotReading)
	}
	if q.err != nil {
		return 0, q.err
	}
	q.queued = append(q.queued, p...)
	if !q.corked {
		q.flush()
	}
	return len(p), nil
}

// A sendMode says whether a batch's sender waits for the socket.
type sendMode bool

const (
	waiting sendMode = true
	now     sendMode = false
)

// cork holds the writes of a batch of size bytes back until uncork. It waits until
// all else is sent, or in mode now reports false if that is not so.
func (q *sendQueue) cork(size int, mode sendMode) (bool, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch {
	case q.err != nil:
	case q.drained.Expired():
		return false, os.ErrDeadlineExceeded
	case q.sending && mode == now:
		return false, nil
	}
	if err := q.wait(); err != nil {
		return false, err
	}
	// The slack is for the headers and tags of the frames and of TLS.
	q.corked, q.borrowed = true, bufpool.Get(size+size/64+128)
	q.queued = q.borrowed.B[:0]
	return true, nil
}

// uncork sends what is queued.
func (q *sendQueue) uncork(mode sendMode) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.corked = false
	if q.flush(); mode == now {
		return q.err
	}
	return q.wait()
}

func (q *sendQueue) wait() error {
	for q.sending && q.err == nil {
		if q.drained.Expired() {
			return os.ErrDeadlineExceeded
		}
		q.drained.Wait()
	}
	return q.err
}

// flush sees to it that the queue is being sent. q.mu is held, but released meanwhile.
func (q *sendQueue) flush() {
	if q.sending {
		return
	}
	q.sending = true
	data, borrowed := q.take()
	if q.raw != nil && q.err == nil {
		data = q.write(q.raw.WriteNow, data)
	}
	if len(data)+len(q.queued) > 0 {
		go q.send(data, borrowed)
		return
	}
	borrowed.Release()
	q.sending = false
	q.drained.Wake()
}

// send writes data, and then whatever has been queued behind it.
func (q *sendQueue) send(data []byte, borrowed *bufpool.Buffer) {
	write := q.socket.Write
	if q.raw != nil {
		write = q.raw.Write
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	for more := true; more; more = len(data) > 0 {
		if q.err == nil {
			q.write(write, data)
		}
		borrowed.Release()
		data, borrowed = q.take()
	}
	q.sending = false
	q.drained.Wake()
}

func (q *sendQueue) take() (data []byte, borrowed *bufpool.Buffer) {
	data, borrowed = q.queued, q.borrowed
	q.queued, q.borrowed = nil, nil
	return data, borrowed
}

// write calls the socket without q.mu, and returns what it did not take.
func (q *sendQueue) write(write func([]byte) (int, error), data []byte) (rest []byte) {
	q.mu.Unlock()
	n, err := write(data)
	q.mu.Lock()
	q.fail(err)
	return data[n:]
}

// fail records err, which may be nil, unless there has been a failure already.
func (q *sendQueue) fail(err error) {
	if q.err == nil && err != nil {
		q.err = err
		q.drained.Stop()
	}
}

func (q *sendQueue) setDeadline(t time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.drained.SetDeadline(t)
}

func (q *sendQueue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.err = net.ErrClosed
	q.drained.Stop()
}
