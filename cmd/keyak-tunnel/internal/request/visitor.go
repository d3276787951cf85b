package request

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/netconn"
)

// maxHeld is how much is read from a visitor who waits for a link, in order to see whether
// it leaves. It fits in a new stream's window.
const maxHeld = 128 << 10

var errGaveUp = errors.New("the link is away, and the visitor has sent all that it will or can, more than connect_timeout ago")

// A Visitor is an application's connection for which no target has answered yet.
//
// An application that times out closes its connection, and its request must not run long
// after. But that looks just like a half-close. So a visitor who has stopped sending waits
// only so long for a link that is away, and so does one whose end lies beyond maxHeld.
type Visitor struct {
	conn     net.Conn
	patience time.Duration
	ctx      context.Context
	giveUp   context.CancelCauseFunc
	stop     chan struct{} // ends the watch; nil while there is none
	done     chan struct{} // closed when it has ended

	// These belong to the watch while it runs.
	buf       *bufpool.Buffer
	held      []byte // all that has been read; it starts in buf
	readErr   error
	stoppedAt time.Time // when it was found to send no more
}

// NewVisitor returns a Visitor who, having stopped sending, waits for patience. Release
// must follow.
func NewVisitor(ctx context.Context, conn net.Conn, patience time.Duration) *Visitor {
	v := &Visitor{conn: conn, patience: patience}
	v.ctx, v.giveUp = context.WithCancelCause(ctx)
	return v
}

// Context ends when nothing should wait for the visitor's sake any more.
func (v *Visitor) Context() context.Context { return v.ctx }

// Waiting says that the visitor has to wait for a link. It does not wait itself.
func (v *Visitor) Waiting() { v.watch(nil, func([]byte) bool { return true }) }

// Release leaves the connection to its caller, and frees what has been read from it.
func (v *Visitor) Release() {
	v.settle()
	v.giveUp(nil)
	v.buf.Release()
}

// watch reads the visitor until settle, and passes all that it has to forward after each
// read. l is the link that has its request, or nil.
func (v *Visitor) watch(l *link.Link, forward func(held []byte) bool) {
	v.stop, v.done = make(chan struct{}), make(chan struct{})
	go func() {
		defer close(v.done)
		whileAway := func() bool {
			if l != nil {
				select {
				case <-l.Gone():
				case <-v.stop:
					return false
				}
			}
			return true
		}
		if !v.read(maxEarly, forward) || !whileAway() || !v.read(maxHeld, forward) {
			return
		}
		if v.readErr != nil {
			v.giveUp(v.readErr)
			return
		}
		select {
		case <-time.After(time.Until(v.stoppedAt.Add(v.patience))):
			if whileAway() {
				v.giveUp(errGaveUp)
			}
		case <-v.stop:
		}
	}()
}

// read goes on until limit bytes are held or no more will come, and reports true. It
// reports false if it is interrupted, or forward fails.
func (v *Visitor) read(limit int, forward func([]byte) bool) bool {
	if v.buf == nil {
		v.buf = bufpool.Get(maxEarly)
		v.held = v.buf.B[:0:maxEarly]
	}
	for forward(v.held) {
		if len(v.held) >= limit || !v.stoppedAt.IsZero() {
			return true
		}
		if len(v.held) == cap(v.held) {
			v.held = append(make([]byte, 0, 2*len(v.held)), v.held...)
		}
		n, err := v.conn.Read(v.held[len(v.held):cap(v.held)])
		v.held = v.held[:len(v.held)+n]
		switch {
		case errors.Is(err, os.ErrDeadlineExceeded):
			return false
		case err != nil && !errors.Is(err, io.EOF): // the relay will read an EOF again
			v.readErr, v.stoppedAt = err, time.Now()
		case err != nil || len(v.held) == maxHeld:
			v.stoppedAt = time.Now()
		}
	}
	return false
}

// settle ends the watch, if there is one.
func (v *Visitor) settle() {
	if v.stop == nil {
		return
	}
	close(v.stop)
	_ = v.conn.SetReadDeadline(netconn.LongAgo)
	<-v.done
	_ = v.conn.SetReadDeadline(time.Time{})
	v.stop = nil
}
