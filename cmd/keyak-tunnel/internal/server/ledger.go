package server

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
)

// A resource is something that a peer may hold only so much of.
type resource uint8

const (
	connections resource = iota
	listeners
	links
	requests       // streams that have not yet said what they want
	standbys       // Listen requests that wait for their address
	surplusLinks   // links beyond the limit, kept only to say so
	dismissedLinks // spare links that have given up their place, and finish their connections
)

const maxSurplusLinks = 16

func (r resource) limit(p *config.Peer) (key string, n int) {
	switch r {
	case connections:
		return "max_connections", p.MaxConnections
	case listeners:
		return "max_listeners", p.MaxListeners
	case links, dismissedLinks:
		return "max_links", p.MaxLinks
	case requests:
		return "waiting requests", p.MaxConnections + p.MaxListeners + link.SpareStreams
	case standbys:
		return "standbys", p.MaxListeners + link.SpareStreams
	}
	return "surplus links", maxSurplusLinks
}

var (
	errPeerRemoved   = errors.New("a reload removed the peer")
	errRuleWithdrawn = errors.New("a reload withdrew the rule that allowed it")
)

// A ledger holds a server's configuration and all that it has granted under it.
// One lock covers both, so no grant can slip past a reload.
type ledger struct {
	current atomic.Pointer[config.Server] // stored under mu

	mu     sync.Mutex
	grants map[*grant]struct{}
	held   map[holding]int
}

type holding struct {
	id       config.ClientID
	resource resource
}

// A grant is one unit of a resource. Its context ends when it is revoked.
type grant struct {
	holding
	ledger  *ledger
	peer    *config.Peer // as it was when the grant was made
	ctx     context.Context
	revoke  context.CancelCauseFunc
	allowed func(*config.Peer) bool // nil if any peer may; the ledger's lock guards it
}

func newLedger(cfg *config.Server) *ledger {
	l := &ledger{grants: make(map[*grant]struct{}), held: make(map[holding]int)}
	l.current.Store(cfg)
	return l
}

func (l *ledger) config() *config.Server { return l.current.Load() }

// grant gives id one more of r, within its limit.
func (l *ledger) grant(ctx context.Context, id config.ClientID, r resource) (*grant, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	g := &grant{holding: holding{id, r}, ledger: l, peer: l.config().PeerFor(id)}
	if g.peer == nil {
		return nil, wire.Refuse(wire.Denied, "the server no longer accepts this key or name")
	}
	if name, limit := r.limit(g.peer); l.held[g.holding] >= limit {
		return nil, wire.Refuse(wire.OverLimit, "the peer is at the server's limit, %s = %d", name, limit)
	}
	g.ctx, g.revoke = context.WithCancelCause(ctx)
	l.grants[g] = struct{}{}
	l.held[g.holding]++
	return g, nil
}

// peerName is what the log calls g's holder.
func (g *grant) peerName() string { return cmp.Or(g.id.CertName, g.peer.Name) }

// name gives record the names that g's holder and its section had when g was made.
func (g *grant) name(record *report.Connection) {
	record.Peer, record.Section = g.peerName(), g.peer.Name
}

// require makes g depend on allowed, now and after each reload. It returns the
// peer's present settings, or nil if they do not allow it.
func (g *grant) require(allowed func(*config.Peer) bool) *config.Peer {
	g.ledger.mu.Lock()
	defer g.ledger.mu.Unlock()
	g.allowed = allowed
	if peer := g.ledger.config().PeerFor(g.id); peer != nil && allowed(peer) {
		return peer
	}
	return nil
}

// countAs moves g to another resource, and reports false if that is past its limit now.
func (g *grant) countAs(r resource) bool {
	l := g.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, held := l.grants[g]; !held {
		return true
	}
	l.countOff(g)
	g.resource = r
	l.held[g.holding]++
	_, limit := r.limit(g.peer)
	return l.held[g.holding] <= limit
}

// release gives the unit back. It is called once.
func (g *grant) release() {
	g.revoke(nil)
	l := g.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.grants, g)
	l.countOff(g)
}

func (l *ledger) countOff(g *grant) {
	if l.held[g.holding]--; l.held[g.holding] == 0 {
		delete(l.held, g.holding)
	}
}

// replace puts cfg in force, and revokes the grants that it would not make.
// Lower limits revoke nothing.
func (l *ledger) replace(cfg *config.Server) (old *config.Server) {
	l.mu.Lock()
	defer l.mu.Unlock()
	cfg.Succeed(&l.config().Common)
	old = l.current.Swap(cfg)
	l.revoke(func(g *grant) error {
		switch peer := cfg.PeerFor(g.id); {
		case peer == nil:
			return errPeerRemoved
		case g.allowed != nil && !g.allowed(peer):
			return errRuleWithdrawn
		}
		return nil
	})
	return old
}

// revokeAll revokes all that id holds.
func (l *ledger) revokeAll(id config.ClientID, cause error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.revoke(func(g *grant) error {
		if g.id == id {
			return cause
		}
		return nil
	})
}

// revoke revokes each grant for which why has a cause. Links go last, so that their
// connections can report that cause. l.mu is held.
func (l *ledger) revoke(why func(*grant) error) {
	for _, linksNow := range []bool{false, true} {
		for g := range l.grants {
			if (g.resource == links || g.resource == dismissedLinks) != linksNow {
				continue
			}
			if cause := why(g); cause != nil {
				g.revoke(cause)
			}
		}
	}
}
