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

// maxQueued bounds the queue. Data never comes near it, since one message is
// queued at a time. Answers to pings can, if the peer sends them and reads nothing.
const maxQueued = 2 * maxMessage

var errNotReading = errors.New("websocket: the peer sends pings, and does not read the answers")

// A sendQueue takes writes without waiting, and sends them in order. What the
// socket does not take at once is left to a goroutine, so a deadline ends only a
// caller's wait and never cuts a frame or a TLS record in two.
type sendQueue struct {
	socket net.Conn
	raw    *rawsock.Socket // may be nil

	mu       sync.Mutex    // guards the rest; never held while waiting for the socket
	drained  timing.Waiter // has the write deadline
	queued   []byte        // lies in borrowed, unless it has outgrown that
	borrowed *bufpool.Buffer
	corked   bool  // a message is being put together
	sending  bool  // the goroutine is running, and only it writes to the socket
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

// cork waits until all is sent, and then holds writes of about size bytes back
// until uncork.
func (q *sendQueue) cork(size int) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.err == nil && q.drained.Expired() {
		return os.ErrDeadlineExceeded
	}
	if err := q.wait(); err != nil {
		return err
	}
	q.corked, q.borrowed = true, bufpool.Get(size)
	q.queued = q.borrowed.B[:0]
	return nil
}

// uncork sends what is queued, and waits for that until the deadline.
func (q *sendQueue) uncork() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.corked = false
	q.flush()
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

func (q *sendQueue) flush() {
	if q.sending {
		return
	}
	if q.raw != nil && q.err == nil {
		var n int
		n, q.err = q.raw.WriteNow(q.queued)
		q.queued = q.queued[n:]
	}
	if len(q.queued) > 0 && q.err == nil {
		q.sending = true
		go q.send()
		return
	}
	q.borrowed.Release()
	q.borrowed, q.queued = nil, nil
}

func (q *sendQueue) send() {
	write := q.socket.Write
	if q.raw != nil {
		write = q.raw.Write
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.queued) > 0 && q.err == nil {
		data, borrowed := q.queued, q.borrowed
		q.queued, q.borrowed = nil, nil
		q.mu.Unlock()
		_, err := write(data)
		borrowed.Release()
		q.mu.Lock()
		q.fail(err)
	}
	q.sending = false
	q.drained.Wake()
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
