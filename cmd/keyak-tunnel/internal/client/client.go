// Package client is the end of a tunnel that dials. It keeps one link or more to
// one of its servers, and runs -L, -R, -D and -W over them.
//
// A visitor is an application that connects to a forward, and a target is one
// that the far end then connects to.
package client

import (
	"cmp"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/admin"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/lifecycle"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/listen"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

// A Client keeps links to one of its servers, and runs its forwards over them.
type Client struct {
	started  *config.Client
	life     *lifecycle.Stages
	reporter *report.Reporter
	admin    admin.Port

	ledger   *ledger
	links    *keeper
	forwards *forwardSet
	reverser *reverser
}

// Start opens the local forwards, and runs until Shutdown. It does not
// wait for a server.
func Start(cfg *config.Client, network socket.Network, reporter *report.Reporter) (*Client, error) {
	life, opener, ledger := lifecycle.New(), listen.NewOpener(network, reporter.Log), newLedger(cfg)
	links := newKeeper(newDialler(ledger.config, network, reporter), life, reporter)
	visitors := &visitors{ledger: ledger, awaitLink: links.await, network: network, life: life, reporter: reporter}
	forwards := &forwardSet{visitors: visitors, opener: opener, network: network, life: life, log: reporter.Log}
	incoming := &incoming{ledger: ledger, reverse: forwards.reverse, network: network, life: life, reporter: reporter}
	links.admit = incoming.admit
	c := &Client{
		started: cfg, life: life, reporter: reporter, ledger: ledger, links: links, forwards: forwards,
		reverser: &reverser{awaitLink: links.await, serving: life.Serving, log: reporter.Log},
	}
	reporter.WatchExpiries(func() []config.Expiry { return ledger.config().Expiries() })
	err := c.apply(cfg)
	if err == nil {
		err = c.admin.Open(cfg.Admin, opener, reporter, c.Ready)
	}
	if err != nil {
		c.Shutdown()
		return nil, err
	}
	links.wake()
	return c, nil
}

// Addrs returns where each configured forward listens, in order. It is the zero
// Addr for a reverse forward that is not open.
func (c *Client) Addrs() (addrs []endpoint.Addr) {
	for _, f := range c.forwards.all() {
		bound, _ := f.state()
		addrs = append(addrs, bound)
	}
	return addrs
}

// AdminAddr returns the address of the admin port, or zero if there is none.
func (c *Client) AdminAddr() endpoint.Addr { return c.admin.Addr() }

// Ready returns why some forward cannot take connections, if one cannot.
func (c *Client) Ready() error {
	if c.life.Serving.Err() != nil {
		return lifecycle.ErrStopping
	}
	return cmp.Or(c.links.ready(), c.forwards.ready())
}

// Reload puts cfg in force, or changes nothing if one of its listeners cannot be
// opened. It cuts the connections of a forward that is gone, and the links to a
// key or a name that is. A link to an address that is gone drains.
func (c *Client) Reload(cfg *config.Client) error {
	if err := c.apply(cfg); err != nil {
		return err
	}
	c.links.wake()
	c.reporter.Reloaded(&c.started.Common, &cfg.Common)
	return nil
}

func (c *Client) apply(cfg *config.Client) error {
	binds, err := c.forwards.resolveBinds(cfg)
	if err != nil {
		return err
	}
	c.ledger.mu.Lock()
	defer c.ledger.mu.Unlock()
	if c.life.Serving.Err() != nil {
		return lifecycle.ErrStopping
	}
	added, err := c.forwards.set(cfg.Forwards, binds, cfg.SocketMode)
	if err != nil {
		return err
	}
	cfg.Succeed(&c.ledger.config().Common)
	if old := c.ledger.replace(cfg); old.SocketMode != cfg.SocketMode {
		c.forwards.changeModes(cfg.SocketMode)
	}
	c.links.review(cfg)
	for _, f := range added { // last, so that no server that cfg has removed hears of them
		if f.Mode == endpoint.Reverse {
			c.life.Go(func() { c.reverser.maintain(f) })
		}
	}
	return nil
}

// Shutdown takes no more connections, and returns when the open ones have
// finished or have been cut at the end of drain_timeout.
func (c *Client) Shutdown() {
	c.ledger.mu.Lock() // so that no reload is under way
	c.life.StopServing()
	c.forwards.closeListeners()
	c.ledger.mu.Unlock()
	c.life.Drain(c.ledger.config().DrainTimeout)
	c.admin.Close()
}
