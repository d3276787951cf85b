package request

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// maxEarly is the most that is sent before the reply. It is a little more than a
// new TCP connection sends in its first round trip.
const maxEarly = 16 << 10

// An Early sends a visitor's first bytes behind the request, which saves a round
// trip. It keeps them, so that the request can be made again on another link if they
// have certainly reached no target.
//
// It does so only on a link that can resume. Any other would leave the bytes in
// doubt each time that it failed, and cost a visitor who could have been saved.
type Early struct {
	visitor *Visitor
	state   *atomic.Int32 // of the latest request
	sent    int           // belongs to the visitor's watch while that runs
}

// The states of the bytes behind a request.
const (
	unsent   int32 = iota // no byte can have reached a target
	inDoubt               // some may have
	withheld              // the request has been given up before any was sent
)

// NewEarly returns an Early for the bytes of visitor.
func NewEarly(visitor *Visitor) *Early { return &Early{visitor: visitor} }

// Send is the package's Send, with the visitor's bytes behind m.
func (e *Early) Send(l *link.Link, m wire.Message) (*mux.Stream, error) {
	ctx := e.visitor.Context()
	e.sent, e.state = 0, new(atomic.Int32)
	e.visitor.settle()
	p, err := Start(ctx, l, m)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, p.abort)() // the bytes may wait for the link for longer than the reply
	if err := e.awaitReply(l, p); err != nil {
		if refusal, refused := errors.AsType[*wire.Refusal](err); refused && refusal.Status == wire.GoingAway || errors.Is(err, mux.ErrRefused) {
			e.state.Store(unsent)
		}
		return nil, err
	}
	e.flush(p.Stream, e.visitor.held)
	if err := e.visitor.readErr; err != nil { // the kernel reports it only once, so no relay would learn of it
		p.abort()
		return nil, err
	}
	return p.Stream, nil
}

func (e *Early) awaitReply(l *link.Link, p *Pending) error {
	state := e.state
	withhold := func() bool { return state.CompareAndSwap(unsent, withheld) || state.Load() == withheld }
	stopWatching := context.AfterFunc(l.Lost, func() {
		if withhold() {
			p.abort()
		}
	})
	if l.Resumable() {
		e.visitor.watch(l, func(held []byte) bool { return e.flush(p.Stream, held[:min(len(held), maxEarly)]) })
	}
	_, err := p.Reply()
	e.visitor.settle()
	if !stopWatching() && withhold() {
		p.abort()
		return ErrLost
	}
	return err
}

// flush writes what it has not yet sent of held. If it fails, stream takes no more.
func (e *Early) flush(stream *mux.Stream, held []byte) bool {
	if e.sent == len(held) {
		return true
	}
	if e.state.CompareAndSwap(unsent, inDoubt); e.state.Load() == withheld {
		return false
	}
	n, err := stream.Write(held[e.sent:])
	e.sent += n
	return err == nil
}

// MayRepeat reports, after a Send has failed, whether another is safe.
func (e *Early) MayRepeat() bool { return e.state.Load() != inDoubt }

// Sent returns how many bytes the last Send has sent.
func (e *Early) Sent() int64 { return int64(e.sent) }
