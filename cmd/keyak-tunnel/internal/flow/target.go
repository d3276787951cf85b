package flow

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

const (
	// answerWait is how long a datagram may go unanswered before its flow asks whether the
	// target has moved, and askLimit is how long that question may take.
	answerWait = 2 * time.Second
	askLimit   = 5 * time.Second
)

// ErrMoved ends a flow whose socket no longer leads to its target. The visitor's next
// datagram starts one that does.
var ErrMoved = errors.New("the target's address, or this host's own, has changed")

// A Target is the socket from a flow's far end to its target.
type Target interface {
	socket.PacketConn

	// Moved reports whether the socket is outdated, and a new one could be made.
	Moved(context.Context) bool
}

// A watchedTarget ends its flow if the target is silent and has moved. Silence alone
// proves nothing, since many targets never answer.
type watchedTarget struct {
	target     Target
	flow       *Flow
	unanswered atomic.Bool // a datagram is, and timer is set or running
	timer      *time.Timer // nil until the first datagram; it belongs to the sender
}

func (w *watchedTarget) send(data []byte) error {
	switch {
	case w.unanswered.Swap(true):
	case w.timer == nil:
		w.timer = time.AfterFunc(answerWait, w.check)
	default:
		w.timer.Reset(answerWait)
	}
	return w.target.Send(socket.Datagram{Data: data})
}

func (w *watchedTarget) check() {
	ctx, cancel := context.WithTimeout(w.flow.ctx, askLimit)
	defer cancel()
	if ctx.Err() != nil || !w.unanswered.Load() {
		return
	}
	if moved := w.target.Moved(ctx); w.unanswered.Swap(false) && moved {
		_ = w.flow.End(ErrMoved)
	}
}

// receive gives the flow what the target sends, until the socket is closed.
func (w *watchedTarget) receive() {
	d, err := w.target.Receive()
	for ; err == nil; d, err = w.target.Receive() {
		w.unanswered.Store(false)
		w.flow.Push(d.Data)
	}
	if errors.Is(err, socket.ErrEvicted) {
		_ = w.flow.End(ErrEvicted)
	}
}
