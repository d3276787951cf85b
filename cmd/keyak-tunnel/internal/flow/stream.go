package flow

import (
	"errors"
	"io"
	"sync"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/mux"
)

// The causes with which a flow's stream ends it.
var (
	ErrClosed      = errors.New("the other end of the tunnel ended the flow")
	ErrLinkClosing = errors.New("the link is closing")
)

// Request runs the visitor's end of f. It opens a stream on l with m, and sends datagrams
// without waiting for the answer. Replies go to deliver, which must not keep them.
// Request returns why the flow has ended, which may be a [*wire.Refusal].
func (f *Flow) Request(l *Link, m wire.Message, deliver func([]byte) error) error {
	if err := f.ctx.Err(); err != nil {
		return f.End(err)
	}
	stream, err := l.open(f.ctx)
	if err != nil {
		return f.End(err)
	}
	return f.run(l, stream, m, func() error {
		if _, err := wire.ReadReply(stream); err != nil {
			return wire.ExplainNoUDP(err)
		}
		return f.receive(l, stream, maxAge, deliver)
	})
}

// Serve runs the target's end of f. It grants the request that came on stream, and returns
// why the flow has ended. It closes target.
func (f *Flow) Serve(l *Link, stream *mux.Stream, target Target) error {
	var reader sync.WaitGroup
	defer reader.Wait()
	defer func() { _ = target.Close() }()
	watched := &watchedTarget{target: target, flow: f}
	reader.Go(watched.receive)
	// The time that it took to look the target up is not held against the first datagram.
	firstAge := maxAge + time.Since(f.began)
	return f.run(l, stream, wire.Message{Type: wire.Reply}, func() error {
		return f.receive(l, stream, firstAge, watched.send)
	})
}

// run writes opening and then the queue, until receive fails or the flow is ended.
// A failed write needs no report: receive meets the same fault, after any refusal.
func (f *Flow) run(l *Link, stream *mux.Stream, opening wire.Message, receive func() error) error {
	var workers sync.WaitGroup
	defer workers.Wait()
	workers.Go(func() {
		if wire.Write(stream, opening) == nil {
			f.send(l, stream)
		}
	})
	workers.Go(func() { _ = f.End(receive()) })

	// A flow has no end of its own to wait for, so it must not hold up a drain.
	select {
	case <-f.ctx.Done():
	case <-l.session.Draining():
	}
	cause := f.End(ErrLinkClosing)
	if Orderly(cause) {
		stream.Close()
	} else {
		_ = stream.Reset()
	}
	return cause
}

// Orderly reports whether cause is one of the ways in which flows end when nothing is wrong.
func Orderly(cause error) bool {
	return errors.Is(cause, ErrIdle) || errors.Is(cause, ErrEvicted) || errors.Is(cause, ErrClosed) ||
		errors.Is(cause, ErrLinkClosing) || errors.Is(cause, ErrSocketClosed) || errors.Is(cause, ErrMoved)
}

func (f *Flow) send(l *Link, stream io.Writer) {
	var batch []queued
	var size int
	take := func(share int) int {
		batch, size = f.queue.take(batch[:0], share)
		return size
	}
	for {
		select {
		case <-f.queue.ready:
		case <-f.ctx.Done():
			return
		}
		if l.pacer.admit(f.ctx, take) != nil || f.write(l, stream, batch, size) != nil {
			return
		}
		clear(batch)
	}
}

func (f *Flow) write(l *Link, stream io.Writer, batch []queued, size int) error {
	buf := bufpool.Get(size)
	defer buf.Release()
	frames := buf.B[:0]
	for _, d := range batch {
		frames = appendFrame(frames, l.clock.stamp(d.arrived), d.data)
	}
	n, err := stream.Write(frames)
	for _, d := range batch {
		if n -= frameHeaderSize + len(d.data); n >= 0 {
			f.meter.Sent(len(d.data))
		} else {
			f.meter.Dropped(NoFlow)
		}
	}
	return err
}

// receive delivers datagrams until the stream ends. The first may be firstAge old.
func (f *Flow) receive(l *Link, stream io.Reader, firstAge time.Duration, deliver func([]byte) error) error {
	limit := firstAge
	err := readFrames(stream, func(stamp uint32, data []byte) {
		switch {
		case !l.clock.fresh(f.ctx, stamp, limit):
			f.meter.Dropped(Stale)
		case deliver(data) != nil:
			f.meter.Dropped(SendFailed)
		default:
			f.table.touch(f) // only now, so that a flow which delivers nothing goes idle
			f.meter.Received(len(data))
		}
		limit = maxAge
	})
	if err == nil {
		return ErrClosed
	}
	return err
}
