package flow

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
)

// refusalPause is how long after a refusal a visitor's datagrams are dropped, so that
// each does not cost the link a request.
const refusalPause = time.Second

// ErrSocketClosed ends the flows of a socket that has been closed.
var ErrSocketClosed = errors.New("the forward's socket was closed")

// A Key tells one flow of a socket from the others.
type Key struct {
	Source netip.AddrPort
	Local  netip.Addr    // the address that the source wrote to
	Target endpoint.Addr // zero unless each datagram names its own
}

// Visitors sorts the datagrams that come to one socket into flows.
type Visitors struct {
	start func(Key) *Flow

	mu    sync.Mutex
	flows map[Key]*Flow
}

// NewVisitors returns a set without flows. start makes and runs the flow for a key, or
// returns nil, and then counts the datagram as dropped.
func NewVisitors(start func(Key) *Flow) *Visitors {
	return &Visitors{start: start, flows: make(map[Key]*Flow)}
}

// Serve gives each datagram of conn to its source's flow, until conn is closed.
func (v *Visitors) Serve(conn socket.PacketConn) {
	defer v.Close()
	for d, err := conn.Receive(); err == nil; d, err = conn.Receive() {
		v.Push(Key{Source: d.Remote, Local: d.Local}, d.Data)
	}
}

// Push gives data to key's flow, which it starts if need be. One goroutine calls it.
func (v *Visitors) Push(key Key, data []byte) {
	v.mu.Lock()
	f := v.flows[key]
	v.mu.Unlock()
	if f == nil || f.ctx.Err() != nil && !f.refused() {
		if f = v.start(key); f == nil {
			return
		}
		v.add(key, f)
	}
	f.Push(data)
}

func (v *Visitors) add(key Key, f *Flow) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.flows[key] = f
	forget := func() {
		v.mu.Lock()
		defer v.mu.Unlock()
		if v.flows[key] == f {
			delete(v.flows, key)
		}
	}
	context.AfterFunc(f.ctx, func() {
		if f.refused() {
			time.AfterFunc(refusalPause, forget)
		} else {
			forget()
		}
	})
}

// Close ends the flows, whose replies can no longer be sent.
func (v *Visitors) Close() {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, f := range v.flows {
		_ = f.End(ErrSocketClosed)
	}
}

// refused reports whether f has ended with an answer that asking again would not change.
func (f *Flow) refused() bool {
	refusal, ok := errors.AsType[*wire.Refusal](context.Cause(f.ctx))
	return ok && refusal.Status != wire.GoingAway
}

// Reply returns what sends a datagram to k's visitor through conn, behind header.
func (k Key) Reply(conn socket.PacketConn, header []byte) func([]byte) error {
	return func(data []byte) error {
		if len(header) > 0 {
			data = slices.Concat(header, data)
		}
		return conn.Send(socket.Datagram{Data: data, Remote: k.Source, Local: k.Local})
	}
}
