package mux

import (
	"errors"

	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/rawsock"
)

// StartWriteTo is for the other packages of this module. Programs use WriteTo.
//
// It returns at once, and does the work of WriteTo on a goroutine that exists only
// while the stream has something for it. It is called once for a stream.
func (st *Stream) StartWriteTo(job bufpool.Job) {
	c := &backgroundCopy{stream: st, job: job}
	c.sink.socket, _ = job.To.(*rawsock.Socket)
	st.session.mu.Lock()
	defer st.session.mu.Unlock()
	c.await()
}

// A backgroundCopy has one goroutine at a time, or none.
type backgroundCopy struct {
	stream  *Stream
	job     bufpool.Job
	sink    socketSink
	written int64 // apart from what sink has
}

var errNothingYet = errors.New("mux: the stream has no data yet")

// await has run called when the stream can be read. The session's lock is held.
func (c *backgroundCopy) await() {
	st := c.stream
	if ready, _ := st.pollData(); ready {
		go c.run()
		return
	}
	if st.window.peak <= sparseSize {
		st.freeBuffer() // that of a greeting; trimBuffer frees one that bulk data may need again
	}
	st.offerSink(&c.sink)
	st.readable.AfterWait(c.run)
}

func (c *backgroundCopy) run() {
	n, err := bufpool.CopyWhenReady(c.job.To, c.stream, c.poll)
	c.written += n
	if !errors.Is(err, errNothingYet) {
		c.job.Done(c.written+c.sink.written, err)
		return
	}
	c.stream.session.mu.Lock()
	defer c.stream.session.mu.Unlock()
	c.await()
}

func (c *backgroundCopy) poll() (int, error) {
	st := c.stream
	st.session.mu.Lock()
	defer st.session.mu.Unlock()
	if err := st.withdrawSink(&c.sink); err != nil {
		return 0, err
	}
	ready, err := st.pollData()
	if !ready {
		return 0, errNothingYet
	}
	return st.buffered, err
}
