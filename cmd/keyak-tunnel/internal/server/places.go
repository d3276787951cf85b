package server

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/flow"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
)

// evictionWait is how long an evicted link's connections get to free their places.
const evictionWait = 3 * time.Second

var errEvicted = errors.New("it was away, and another client with the same key or name needed its place")

// places gives out the links and connections that a key or a name may have, and decides what
// gives way when they run out.
type places struct {
	ledger *ledger
	links  *linkSet

	mu    sync.Mutex // guards flows
	flows map[config.ClientID]*clientFlows
}

// clientFlows last as long as the links of their client, since names come and go.
type clientFlows struct {
	table flow.Table
	links int
}

// enter returns, for a new link of id, the flows that count among its connections. leave must follow.
func (p *places) enter(id config.ClientID) *flow.Table {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.flows[id] == nil {
		p.flows[id] = new(clientFlows)
	}
	p.flows[id].links++
	return &p.flows[id].table
}

func (p *places) leave(id config.ClientID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.flows[id].links--; p.flows[id].links == 0 {
		delete(p.flows, id)
	}
}

// grant gives l's peer one more link or connection. At the limit, the idlest flow or a spare
// link gives way, and then links that are away give way to one that is not: they may be
// all that is left of a restarted client.
func (p *places) grant(ctx context.Context, l *serverLink, r resource) (*grant, error) {
	for {
		g, err := p.ledger.grant(ctx, l.id, r)
		switch {
		case err == nil || link.Reason(err) != link.ReasonLimit:
			return g, err
		case r == connections && l.flows.EvictIdlest():
			continue
		case r == links && p.dismissSpare(l):
			continue
		case l.link.Away():
			return nil, err
		}
		victim := p.links.longestAway(l, r)
		if victim == nil {
			return nil, err
		}
		victim.cut(errEvicted)
		select {
		case <-victim.over:
		case <-time.After(evictionWait):
			return p.ledger.grant(ctx, l.id, r)
		}
	}
}
