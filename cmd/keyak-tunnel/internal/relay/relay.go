// Package relay joins an application's socket to a stream, so that each side
// sees the other's half-close as a half-close and any other end as a reset.
package relay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/errno"
	"github.com/keyaknet/keyaknet/internal/rawsock"
	"github.com/keyaknet/keyaknet/mux"
)

const (
	// flushLimit is how long data that came before a reset, such as an error
	// message, may take to go ahead of it.
	flushLimit = 2 * time.Second
	flushPoll  = 10 * time.Millisecond

	// blindFlush is the time that such data gets where its progress cannot be seen.
	blindFlush = 250 * time.Millisecond

	// parkLimit is how long an application that has finished sending may take
	// to read what had arrived when the link ended. That may well be all of it.
	parkLimit = 10 * time.Minute
)

// An End says in one word how a connection ended.
type End string

// The ends. All but Closed are resets.
const (
	Closed      End = "closed"       // both sides finished
	Reset       End = "reset"        // by the application at this end
	RemoteReset End = "remote_reset" // at the other end of the tunnel
	LinkLost    End = "link_lost"
	Cut         End = "cut" // by this process
)

// A Result describes a connection that is over.
type Result struct {
	Sent, Received int64 // into the tunnel, and out of it
	End            End
	Err            error // nil if End is Closed
}

var (
	errRemoteReset = errors.New("reset at the other end of the tunnel, by the application there or by a reload or stop")
	errAppGone     = errors.New("the application closed with data unread")
)

// Failure describes a connection that err has ended. ctx is the one that cuts it.
func Failure(ctx context.Context, err error) Result {
	switch {
	case ctx.Err() != nil:
		return Result{End: Cut, Err: context.Cause(ctx)}
	case errors.Is(err, mux.ErrReset), errors.Is(err, mux.ErrRefused):
		return Result{End: RemoteReset, Err: errRemoteReset}
	case fromStream(err):
		return Result{End: LinkLost, Err: err}
	}
	return Result{End: Reset, Err: err}
}

func fromStream(err error) bool {
	return errors.Is(err, mux.ErrReset) || errors.Is(err, mux.ErrRefused) ||
		errors.Is(err, mux.ErrLinkLost) || errors.Is(err, net.ErrClosed)
}

type relay struct {
	ctx    context.Context
	app    net.Conn
	stream *mux.Stream

	received      chan struct{} // closed when doneReceiving has set the next two
	receivedBytes int64
	receiveErr    error

	mu          sync.Mutex // guards the rest
	sentAll     bool
	sentAllAt   time.Time
	sent        int64         // set with sentAll
	receivedAll bool          // set before the application is told so
	death       error         // of the socket, if noticeDeath found it
	unfinished  bool          // that death cut the application's data short
	parked      time.Duration // what is left of parkLimit after that death
	keptAlive   bool          // the socket has lasted long enough for keep-alive probes
	flushBy     time.Time
	failure     Result // the first
}

// Run copies both ways until both are over or ctx ends, and closes both
// connections. app must be a socket.Application socket.
func Run(ctx context.Context, app net.Conn, stream *mux.Stream) Result {
	r := &relay{ctx: ctx, app: app, stream: stream, received: make(chan struct{})}
	stopCut := context.AfterFunc(ctx, r.abort)
	stopWatch := context.AfterFunc(stream.Context(), r.streamBroke)

	stopAsking := r.startWatch()

	from, to := io.Reader(app), io.Writer(app)
	if raw := rawsock.From(rawsock.Owned{Reader: app}); raw != nil {
		// We are its only reader and writer, so the session may write to it for us.
		from, to = rawsock.ReadWriter{Socket: raw}, raw
	}
	stream.StartWriteTo(bufpool.Job{To: to, Done: r.doneReceiving})
	sent := r.send(from)
	<-r.received
	stopWatch()
	stopAsking()

	result := r.failure
	if result.Err == nil {
		result.End = Closed
		socket.Finish(app)
		stream.Close()
	} else {
		_ = stream.Reset()
		if flushed := r.flush(); !flushed && result.End == RemoteReset && r.receivedAll {
			socket.Finish(app) // the data is whole, and a reset would discard its end
		}
		app.Close()
	}
	stopCut()
	result.Sent, result.Received = sent, r.receivedBytes
	return result
}

func (r *relay) send(from io.Reader) int64 {
	n, err := r.stream.ReadFrom(from)
	if err == nil {
		err = r.confirmEOF()
	}
	if err == nil {
		r.mu.Lock()
		r.sentAll, r.sentAllAt, r.sent = true, time.Now(), n
		r.mu.Unlock()
		if err = r.stream.CloseWrite(); err != nil {
			_ = r.app.SetWriteDeadline(r.flushDeadline())
		}
	}
	if err != nil && !r.fail(err) {
		r.abort()
	}
	return n
}

// confirmEOF tells a real end from a reset. The kernel reports a reset once: if
// a write gets that error, a read gets what looks like an orderly end.
func (r *relay) confirmEOF() error {
	r.mu.Lock()
	unfinished, death := r.unfinished, r.death
	r.mu.Unlock()
	if unfinished {
		return death
	}
	if socket.Connected(r.app) {
		return nil
	}
	_ = r.stream.SetReadDeadline(time.Now()) // nobody is left to receive
	<-r.received
	// After a reset that followed the application's FIN, writes get EPIPE.
	if number, ok := errors.AsType[syscall.Errno](r.receiveErr); ok && number != errno.EPIPE && !fromStream(r.receiveErr) {
		return r.receiveErr
	}
	return nil
}

func (r *relay) doneReceiving(n int64, err error) {
	defer close(r.received)
	if err == nil {
		r.mu.Lock()
		r.receivedAll = true
		r.mu.Unlock()
		err = socket.CloseWrite(r.app)
	}
	if err != nil && !r.fail(err) {
		// The application has gone, but send may yet find its last words.
		limit := r.flushDeadline()
		_ = r.app.SetReadDeadline(limit)
		_ = r.stream.SetWriteDeadline(limit)
	}
	r.receivedBytes, r.receiveErr = n, err
}

// streamBroke frees whatever is blocked on the application's socket.
func (r *relay) streamBroke() {
	r.mu.Lock()
	defer r.mu.Unlock()
	_ = r.app.SetReadDeadline(time.Now())
	if r.sentAll && !errors.Is(context.Cause(r.stream.Context()), mux.ErrReset) && r.flushBy.IsZero() {
		_ = r.app.SetWriteDeadline(time.Now().Add(parkLimit))
		return
	}
	_ = r.app.SetWriteDeadline(r.flushDeadlineLocked())
}

// fail notes err unless a failure came before, and reports whether it is the
// stream's doing, and so for streamBroke to handle.
func (r *relay) fail(err error) (byStream bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if errors.Is(err, os.ErrDeadlineExceeded) && !fromStream(err) {
		// Only this package sets deadlines, and only after something has broken.
		err = cmp.Or(context.Cause(r.stream.Context()), r.death, errAppGone)
	}
	failure := Failure(r.ctx, err)
	if op, ok := errors.AsType[*net.OpError](err); ok && failure.End == Reset {
		failure.Err = fmt.Errorf("the application at this end: %w", op.Err)
	}
	if r.failure.Err == nil {
		r.failure = failure
	}
	return fromStream(err)
}

func (r *relay) abort() {
	_ = r.stream.Reset()
	r.app.Close()
}

func (r *relay) flushDeadline() time.Time {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.flushDeadlineLocked()
}

func (r *relay) flushDeadlineLocked() time.Time {
	if r.flushBy.IsZero() {
		r.flushBy = time.Now().Add(flushLimit)
	}
	return r.flushBy
}

// flush waits for the kernel to deliver what the coming reset would discard, and
// reports whether it is known to have done so.
func (r *relay) flush() bool {
	if r.receivedBytes > 0 && socket.HidesDelivery(r.app) {
		time.Sleep(min(blindFlush, time.Until(r.flushDeadline())))
		return false
	}
	for limit := r.flushDeadline(); socket.Undelivered(r.app) > 0; time.Sleep(flushPoll) {
		if !time.Now().Before(limit) {
			return false
		}
	}
	return true
}
