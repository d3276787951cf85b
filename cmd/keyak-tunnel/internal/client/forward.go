package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"slices"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// maxLinksTried bounds a visitor's wait while links keep failing under it.
const maxLinksTried = 3

var errForwardRemoved = errors.New("a reload removed the forward")

// A forward is one -L, -R or -D that is in force.
type forward struct {
	endpoint.Forward
	ctx      context.Context // its end cuts the forward's connections
	remove   context.CancelCauseFunc
	listener *localListener // nil for Reverse
	id       uint32         // names a reverse forward to the server
	bound    endpoint.Addr  // the client's lock guards it
	refusal  error          // why a reverse forward is not open; guarded likewise
}

// setForwards changes nothing unless it succeeds. binds comes from resolveBinds.
// c.mu is held.
func (c *Client) setForwards(specs []endpoint.Forward, binds map[endpoint.Addr]endpoint.Addr, mode fs.FileMode) error {
	// Secondary addresses are given up first, since a new forward may name one.
	for _, f := range c.forwards {
		stays := func(spec endpoint.Forward) bool { return spec.Slot() == f.Slot() && spec.Listen == f.Listen }
		if f.listener != nil && !slices.ContainsFunc(specs, stays) {
			f.listener.closeSecondary()
		}
	}
	defer c.openSecondaries()

	next := make([]*forward, len(specs))
	var opened []*localListener
	for i, spec := range specs {
		next[i] = &forward{Forward: spec}
		at := slices.IndexFunc(c.forwards, func(f *forward) bool { return f.Slot() == spec.Slot() })
		switch {
		case at >= 0 && c.forwards[at].Forward == spec:
			next[i] = c.forwards[at]
		case at >= 0:
			next[i].listener = c.forwards[at].listener
		case spec.Mode != endpoint.Reverse:
			ln, err := c.ListenForVisitors(cmp.Or(binds[spec.Listen], spec.Listen), mode)
			if err != nil {
				for _, ln := range opened {
					ln.close()
				}
				return fmt.Errorf("%v forward: %w", spec.Mode, err)
			}
			next[i].listener = &localListener{primary: ln}
			opened = append(opened, next[i].listener)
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
			if f.listener != nil && f.listener.forward.Load() == f {
				f.listener.close()
			}
		}
	}
	c.forwards = next
	for _, ln := range opened {
		c.acceptVisitors(ln.primary, ln)
	}
	return nil
}

func (c *Client) startForward(f *forward) {
	f.ctx, f.remove = context.WithCancelCause(c.Alive)
	if f.Mode == endpoint.Reverse {
		c.lastID++
		f.id = c.lastID
		c.Work.Go(func() { c.maintainReverse(f) })
		return
	}
	f.bound = socket.Bound(f.Listen, f.listener.primary)
	f.listener.forward.Store(f)
	c.Log.Info("forwarding", zap.Stringer("mode", f.Mode), zap.Stringer("listen", f.bound), node.Known("target", f.Target))
}

// serveVisitor serves one connection to a -L or -D listener.
func (c *Client) serveVisitor(visitor net.Conn, f *forward) {
	record := c.NewConnection("", f.Mode, socket.AddrPort(visitor.RemoteAddr()))
	record.Listen, record.Target = f.bound, f.Target
	v := c.admitVisitor(f, record)
	if v == nil {
		visitor.Close()
		return
	}
	defer c.endVisit(v)
	err := c.reserve()
	if err != nil {
		c.open.Add(-1)
		if f.Mode == endpoint.SOCKS {
			c.refuseSOCKS(record, visitor)
		}
		record.Fail(f.ctx, err)
		visitor.Close()
		return
	}
	defer c.open.Add(-1)
	if f.Mode == endpoint.SOCKS {
		c.serveSOCKS(v.ctx, record, visitor)
		return
	}
	stream, err := c.connect(v.ctx, record, visitor)
	if err != nil {
		record.Fail(v.ctx, err)
		visitor.Close()
		return
	}
	record.Relay(v.ctx, visitor, stream)
}

// connect has a server connect a stream to record's target. Unless visitor is nil,
// its first bytes follow the request at once. It asks again on another link only
// while none of them can have reached a target.
func (c *Client) connect(ctx context.Context, record *node.Connection, visitor net.Conn) (*mux.Stream, error) {
	early := request.NewEarly(visitor)
	defer func() { record.SentEarly = early.Finish() }()
	for tried := 1; ; tried++ {
		l, err := c.awaitLink(ctx, c.cfg.Load().ConnectTimeout)
		if err != nil {
			return nil, err
		}
		l.assign(record)
		stream, err := early.Send(ctx, l.Link, wire.Message{Type: wire.Connect, Address: record.Target.String()})
		if err == nil || !l.toBlame(err) || !early.MayRepeat() || tried == maxLinksTried {
			return stream, err
		}
	}
}
