package server

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/flow"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
)

// evictionWait is how long an evicted link's connections get to free their places.
const evictionWait = 3 * time.Second

var errEvicted = errors.New("it was away, and another client with the same key needed its place")

// places gives out the links and connections that a key may have, and decides what
// gives way when they run out.
type places struct {
	ledger *ledger
	links  *linkSet

	mu    sync.Mutex // guards flows
	flows map[channel.PublicKey]*flow.Table
}

// flowsOf returns a key's flows, which count among its connections.
func (p *places) flowsOf(key channel.PublicKey) *flow.Table {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.flows[key] == nil {
		p.flows[key] = new(flow.Table)
	}
	return p.flows[key]
}

// grant gives l's key one more link or connection. At the limit, the idlest flow or a spare
// link gives way, and then links that are away give way to one that is not: they may be
// all that is left of a restarted client.
func (p *places) grant(ctx context.Context, l *serverLink, r resource) (*grant, error) {
	for {
		g, err := p.ledger.grant(ctx, l.key, r)
		switch {
		case err == nil || link.Reason(err) != link.ReasonLimit:
			return g, err
		case r == connections && p.flowsOf(l.key).EvictIdlest():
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
			return p.ledger.grant(ctx, l.key, r)
		}
	}
}
