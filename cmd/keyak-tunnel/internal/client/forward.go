package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/lifecycle"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/listen"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

var errForwardRemoved = errors.New("a reload removed the forward")

// A forward is one -L, -R or -D that is in force.
type forward struct {
	endpoint.Forward
	ctx      context.Context // its end cuts the forward's connections
	remove   context.CancelCauseFunc
	listener *localListener // nil for Reverse
	id       uint32         // names a reverse forward to the server

	mu      sync.Mutex // guards the rest, which changes only for Reverse
	bound   endpoint.Addr
	refusal error
}

// state returns where f listens. For a reverse forward that is not open, it returns
// zero, and why if that is known.
func (f *forward) state() (bound endpoint.Addr, refusal error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.bound, f.refusal
}

func (f *forward) setState(bound endpoint.Addr, refusal error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.bound, f.refusal = bound, refusal
}

// A forwardSet holds the forwards that are in force, and the listeners of -L and -D.
type forwardSet struct {
	visitors *visitors
	opener   *listen.Opener
	network  socket.Network
	life     *lifecycle.Stages
	log      *zap.Logger

	mu     sync.Mutex          // guards the rest
	list   []*forward          // replaced, and never changed
	byID   map[uint32]*forward // the reverse forwards
	lastID uint32
}

func (s *forwardSet) all() []*forward {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.list
}

// reverse finds a reverse forward by its number. That is all a server can ask
// for: it never names an address on this side.
func (s *forwardSet) reverse(id uint32) *forward {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.byID[id]
}

func bySlot(forwards []*forward) map[endpoint.Forward]*forward {
	slots := make(map[endpoint.Forward]*forward, len(forwards))
	for _, f := range forwards {
		slots[f.Slot()] = f
	}
	return slots
}

// ready returns why some forward is not open, if one is not.
func (s *forwardSet) ready() error {
	for _, f := range s.all() {
		switch bound, refusal := f.state(); {
		case refusal != nil:
			return fmt.Errorf("the reverse forward on %v is not open: %w", f.Listen, refusal)
		case bound == (endpoint.Addr{}):
			return fmt.Errorf("the reverse forward on %v is not open", f.Listen)
		}
	}
	return nil
}

// set puts specs in force, and returns the forwards that are new. It changes nothing
// unless it succeeds. binds comes from resolveBinds.
func (s *forwardSet) set(specs []endpoint.Forward, binds map[endpoint.Addr]endpoint.Addr, mode fs.FileMode) (added []*forward, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	wanted := make(map[endpoint.Forward]endpoint.Forward, len(specs)) // by slot
	for _, spec := range specs {
		wanted[spec.Slot()] = spec
	}
	// Secondary addresses are given up first, since a new forward may name one.
	for _, f := range s.list {
		if f.listener != nil && wanted[f.Slot()].Listen != f.Listen {
			f.listener.closeSecondary()
		}
	}
	defer s.openSecondaries()

	present, next := bySlot(s.list), make([]*forward, len(specs))
	var opened []*localListener
	for i, spec := range specs {
		next[i] = &forward{Forward: spec}
		switch old := present[spec.Slot()]; {
		case old != nil && old.Forward == spec:
			next[i] = old
		case old != nil:
			next[i].listener = old.listener
		case spec.Mode != endpoint.Reverse:
			ln, err := s.opener.ForVisitors(cmp.Or(binds[spec.Listen], spec.Listen), mode)
			if err != nil {
				for _, ln := range opened {
					ln.close()
				}
				return nil, fmt.Errorf("%v forward: %w", spec.Mode, err)
			}
			next[i].listener = &localListener{primary: ln}
			opened = append(opened, next[i].listener)
		}
	}

	s.byID = make(map[uint32]*forward)
	for _, f := range next {
		if f.ctx == nil {
			s.start(f)
			added = append(added, f)
		}
		if f.Mode == endpoint.Reverse {
			s.byID[f.id] = f
		}
	}
	for _, f := range s.list {
		if wanted[f.Slot()] != f.Forward {
			f.remove(errForwardRemoved)
			if f.listener != nil && f.listener.forward.Load() == f {
				f.listener.close()
			}
		}
	}
	s.list = next
	for _, ln := range opened {
		s.acceptVisitors(ln.primary, ln)
	}
	return added, nil
}

func (s *forwardSet) start(f *forward) {
	f.ctx, f.remove = context.WithCancelCause(s.life.Alive)
	if f.Mode == endpoint.Reverse {
		s.lastID++
		f.id = s.lastID
		return
	}
	f.bound = socket.Bound(f.Listen, f.listener.primary)
	f.listener.forward.Store(f)
	s.log.Info("forwarding", zap.Stringer("mode", f.Mode), zap.Stringer("listen", f.bound), report.Known("target", f.Target))
}
