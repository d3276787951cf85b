// Package client is the end of a tunnel that dials. It keeps one link or more to
// one of its servers, and runs -L, -R, -D and -W over them.
//
// A visitor is an application that connects to a forward, and a target is one
// that the far end then connects to.
package client

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/flow"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
)

// A Client keeps links to one of its servers, and runs its forwards over them.
type Client struct {
	*node.Node
	cfg      atomic.Pointer[config.Client] // stored under mu
	open     atomic.Int64                  // connections, those that wait included
	surplus  atomic.Int64                  // SOCKS visitors beyond the limit, kept only to say so
	reloads  chan struct{}                 // ends the pause between attempts
	failures *node.Throttle
	flows    flow.Table // they count among the open connections
	dialler  dialler
	started  *config.Client

	mu       sync.Mutex // guards the rest
	forwards []*forward
	visits   map[*visit]struct{}
	lastID   uint32
	links    []*clientLink // oldest first, with those that are draining
	failure  *LinkError    // of the latest round of attempts, until one succeeds
	changed  chan struct{} // closed and replaced by changeLinks
}

// Start opens the local forwards, and runs until Shutdown. It does not
// wait for a server.
func Start(cfg *config.Client, env node.Env) (*Client, error) {
	c := &Client{
		Node: node.New(env), started: cfg, reloads: make(chan struct{}, 1), failures: node.NewThrottle(),
		changed: make(chan struct{}), visits: make(map[*visit]struct{}),
	}
	c.dialler = dialler{env: c.Env, config: c.cfg.Load}
	_, _ = rand.Read(c.dialler.group[:]) // it never fails
	c.cfg.Store(cfg)
	err := c.apply(cfg)
	if err == nil {
		err = c.StartAdmin(cfg.Admin, c.Ready)
	}
	if err != nil {
		c.Shutdown()
		return nil, err
	}
	c.Work.Go(c.maintainLink)
	c.Work.Go(c.maintainMoreLinks)
	return c, nil
}

// Addrs returns where each configured forward listens, in order. It is the zero
// Addr for a reverse forward that is not open.
func (c *Client) Addrs() []endpoint.Addr {
	c.mu.Lock()
	defer c.mu.Unlock()
	addrs := make([]endpoint.Addr, len(c.forwards))
	for i, f := range c.forwards {
		addrs[i] = f.bound
	}
	return addrs
}

// Ready returns why some forward cannot take connections, if one cannot.
func (c *Client) Ready() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch active := slices.IndexFunc(c.links, (*clientLink).active); {
	case c.Serving.Err() != nil:
		return node.ErrStopping
	case slices.ContainsFunc(c.links, (*clientLink).usable):
	case active >= 0:
		return c.links[active].absence.explain(fmt.Errorf("%w: the link is away", node.ErrNoLink))
	case c.failure != nil:
		return fmt.Errorf("%w: %w", node.ErrNoLink, c.failure)
	default:
		return node.ErrNoLink
	}
	for _, f := range c.forwards {
		switch {
		case f.refusal != nil:
			return fmt.Errorf("the reverse forward on %v is not open: %w", f.Listen, f.refusal)
		case f.bound == (endpoint.Addr{}):
			return fmt.Errorf("the reverse forward on %v is not open", f.Listen)
		}
	}
	return nil
}

var errServerRemoved = errors.New("a reload removed the server's key")

// Reload puts cfg in force, or changes nothing if one of its listeners cannot be
// opened. It cuts the connections of a forward that is gone, and the links to a
// key that is. A link to an address that is gone drains.
func (c *Client) Reload(cfg *config.Client) error {
	if err := c.apply(cfg); err != nil {
		return err
	}
	select {
	case c.reloads <- struct{}{}:
	default:
	}
	c.changeLinks(nil) // their number may have changed
	c.Reloaded(&c.started.Common, &cfg.Common)
	return nil
}

func (c *Client) apply(cfg *config.Client) error {
	binds, err := c.resolveBinds(cfg)
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.Serving.Err() != nil {
		return node.ErrStopping
	}
	if err := c.setForwards(cfg.Forwards, binds, cfg.SocketMode); err != nil {
		return err
	}
	for _, f := range c.forwards {
		if f.listener != nil && cfg.SocketMode != c.cfg.Load().SocketMode {
			c.ChangeMode(f.bound, cfg.SocketMode)
		}
	}
	c.cfg.Store(cfg)
	c.reviewVisits(cfg)
	for _, l := range c.links {
		l.review(cfg)
	}
	return nil
}

// review ends l if cfg would not have made it.
func (l *clientLink) review(cfg *config.Client) {
	switch {
	case !slices.Contains(cfg.ServerKeys, l.Conn.ConnectionState().Peer):
		l.cut(errServerRemoved)
	case !slices.Contains(cfg.Servers, l.server):
		l.retire()
	default:
		l.listed.Store(cfg)
	}
}

// Shutdown takes no more connections, and returns when the open ones have
// finished or have been cut at the end of drain_timeout.
func (c *Client) Shutdown() {
	c.mu.Lock()
	c.StopServing(node.ErrStopping)
	for _, f := range c.forwards {
		if f.listener != nil {
			f.listener.close()
		}
	}
	c.mu.Unlock()
	c.Drain(c.cfg.Load().DrainTimeout)
}

// reserve counts a connection or flow, which its caller must count off again, and
// refuses one beyond the limit unless a flow can give way.
func (c *Client) reserve() error {
	limit := c.cfg.Load().MaxConnections
	for open := c.open.Add(1); open > int64(limit); open = c.open.Load() {
		if !c.flows.EvictIdlest() && c.open.Load() > int64(limit) {
			return wire.Refuse(wire.OverLimit, "the client is at its limit, max_connections = %d", limit)
		}
	}
	return nil
}
