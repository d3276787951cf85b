package tunnel

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socks"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// maxLinksTried bounds a visitor's wait while links keep failing under it.
const maxLinksTried = 3

var errForwardRemoved = errors.New("a reload removed the forward")

// A forward is one -L, -R or -D that is in force.
type forward struct {
	endpoint.Forward
	ctx    context.Context // its end cuts the forward's connections
	remove context.CancelCauseFunc
	door   *door         // nil for Reverse
	id     uint32        // names a reverse forward to the server
	bound  endpoint.Addr // the client's lock guards it
}

// A door is a local listener. It stays open when a reload changes where it leads.
type door struct {
	net.Listener
	forward atomic.Pointer[forward]
}

// setForwards changes nothing unless it succeeds. c.mu is held.
func (c *Client) setForwards(specs []endpoint.Forward) error {
	next := make([]*forward, len(specs))
	var opened []*door
	for i, spec := range specs {
		next[i] = &forward{Forward: spec}
		at := slices.IndexFunc(c.forwards, func(f *forward) bool { return f.Slot() == spec.Slot() })
		switch {
		case at >= 0 && c.forwards[at].Forward == spec:
			next[i] = c.forwards[at]
		case at >= 0:
			next[i].door = c.forwards[at].door
		case spec.Mode != endpoint.Reverse:
			ln, err := c.Network.Listen(spec.Listen, socket.Application)
			if err != nil {
				for _, d := range opened {
					d.Close()
				}
				return fmt.Errorf("%v forward: %w", spec.Mode, err)
			}
			next[i].door = &door{Listener: ln}
			opened = append(opened, next[i].door)
		}
	}

	for _, f := range next {
		if f.ctx == nil {
			c.startForward(f)
		}
	}
	for _, f := range c.forwards {
		if !slices.Contains(next, f) {
			f.remove(errForwardRemoved)
			if f.door != nil && f.door.forward.Load() == f {
				f.door.Close()
			}
		}
	}
	c.forwards = next
	for _, d := range opened {
		c.work.Go(func() {
			c.accept(d, func(visitor net.Conn) {
				c.work.Go(func() { c.serveVisitor(visitor, d.forward.Load()) })
			})
		})
	}
	return nil
}

func (c *Client) startForward(f *forward) {
	f.ctx, f.remove = context.WithCancelCause(c.alive)
	if f.Mode == endpoint.Reverse {
		c.lastID++
		f.id = c.lastID
		c.work.Go(func() { c.maintainReverse(f) })
		return
	}
	f.bound = socket.Bound(f.Listen, f.door)
	f.door.forward.Store(f)
	c.Log.Info("forwarding", zap.Stringer("mode", f.Mode), zap.Stringer("listen", f.bound), known("target", f.Target))
}

// serveVisitor serves one connection to a -L or -D listener.
func (c *Client) serveVisitor(visitor net.Conn, f *forward) {
	t := c.newTrip("", f.Mode, socket.AddrPort(visitor.RemoteAddr()))
	t.listen, t.target = f.bound, f.Target
	err := c.reserve()
	defer c.open.Add(-1)
	var stream *mux.Stream
	switch {
	case err != nil:
	case f.Mode == endpoint.SOCKS:
		if stream, err = c.connectSOCKS(f.ctx, t, visitor); err != nil {
			socket.Finish(visitor) // SOCKS has told of the failure, and a reset could overtake that
		}
	default:
		stream, err = c.connect(f.ctx, t)
	}
	if err != nil {
		t.fail(f.ctx, err)
		visitor.Close()
		return
	}
	t.relay(f.ctx, visitor, stream)
}

// connect has a server connect a stream to t's target. No data has moved until
// it returns, so it is safe to ask again on another link.
func (c *Client) connect(ctx context.Context, t *trip) (*mux.Stream, error) {
	for tried := 1; ; tried++ {
		l, err := c.awaitLink(ctx, c.cfg.Load().ConnectTimeout)
		if err != nil {
			return nil, err
		}
		t.peer = l.server.String()
		stream, _, err := request(ctx, l.session, wire.Message{Type: wire.Connect, Address: t.target.String()})
		if err == nil || !l.spent(err) || tried == maxLinksTried {
			return stream, err
		}
	}
}

// connectSOCKS is connect for the target that visitor asks for.
func (c *Client) connectSOCKS(ctx context.Context, t *trip, visitor net.Conn) (stream *mux.Stream, err error) {
	_ = visitor.SetDeadline(time.Now().Add(requestTimeout))
	stop := context.AfterFunc(c.serving, func() { visitor.Close() }) // silence must not hold up a drain
	t.target, err = socks.ReadRequest(visitor)
	stop()
	if err != nil {
		return nil, wire.Refuse(wire.Failed, "%v", err)
	}
	_ = visitor.SetDeadline(time.Time{})
	stream, err = c.connect(ctx, t)
	if replyErr := socks.Reply(visitor, socksCode(err)); replyErr != nil && err == nil {
		_ = stream.Reset()
		return nil, replyErr
	}
	return stream, err
}

func socksCode(err error) socks.Code {
	refusal, refused := errors.AsType[*wire.Refusal](err)
	switch {
	case err == nil:
		return socks.Succeeded
	case !refused:
		return socks.NetworkUnreachable
	case refusal.Status == wire.Denied:
		return socks.NotAllowed
	case refusal.Status == wire.Refused:
		return socks.ConnectionRefused
	case refusal.Status == wire.Unreachable:
		return socks.HostUnreachable
	}
	return socks.GeneralFailure
}
