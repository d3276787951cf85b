package client

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/flow"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
)

var errVisitorRemoved = errors.New("a reload took the visitor's address out of allow_from")

// A ledger holds a client's configuration and all that it has let in under it.
type ledger struct {
	current atomic.Pointer[config.Client] // stored under mu
	open    atomic.Int64                  // connections, those that wait included
	flows   flow.Table                    // they count among the open connections

	// mu guards visits. It is held for the whole of a reload, and is taken before
	// the client's other locks.
	mu     sync.Mutex
	visits map[*visit]struct{}
}

func newLedger(cfg *config.Client) *ledger {
	l := &ledger{visits: make(map[*visit]struct{})}
	l.current.Store(cfg)
	return l
}

func (l *ledger) config() *config.Client { return l.current.Load() }

// replace puts cfg in force, and cuts the visits that it would not admit. l.mu is held.
func (l *ledger) replace(cfg *config.Client) (old *config.Client) {
	old = l.current.Swap(cfg)
	for v := range l.visits {
		if !cfg.AllowFrom.Admits(v.from) {
			v.cut(errVisitorRemoved)
		}
	}
	return old
}

// reserve counts a connection or flow, and refuses one beyond the limit unless a flow
// can give way. Either way, release must follow.
func (l *ledger) reserve() error {
	limit := l.config().MaxConnections
	for open := l.open.Add(1); open > int64(limit); open = l.open.Load() {
		if !l.flows.EvictIdlest() && l.open.Load() > int64(limit) {
			return wire.Refuse(wire.OverLimit, "the client is at its limit, max_connections = %d", limit)
		}
	}
	return nil
}

func (l *ledger) release() { l.open.Add(-1) }

// overrun reports whether so many are beyond the limit that no more can be told why.
func (l *ledger) overrun() bool {
	return l.open.Load() > int64(l.config().MaxConnections+link.SpareStreams)
}

// A visit is a connection or flow that allow_from has let into -L or -D.
type visit struct {
	from netip.Addr
	ctx  context.Context // its end cuts the visit
	cut  context.CancelCauseFunc
}

// admitVisitor returns a visit that lasts until endVisit, or reports a refusal and
// returns nil. It waits for a reload that is under way, whose listeners are open
// before its allow_from is in force.
func (l *ledger) admitVisitor(f *forward, record *report.Connection) *visit {
	v := &visit{from: record.From.Addr()}
	l.mu.Lock()
	admitted := l.config().AllowFrom.Admits(v.from)
	if admitted {
		v.ctx, v.cut = context.WithCancelCause(f.ctx)
		l.visits[v] = struct{}{}
	}
	l.mu.Unlock()
	if !admitted {
		record.RefuseVisitor()
		return nil
	}
	return v
}

func (l *ledger) endVisit(v *visit) {
	v.cut(nil)
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.visits, v)
}
