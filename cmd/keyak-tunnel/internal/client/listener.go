package client

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

// A localListener takes the visitors of -L or -D. It stays open when a reload
// changes where it leads.
type localListener struct {
	primary   socket.Listener
	secondary socket.Listener // ::1 for localhost, or nil; the client's lock guards it
	forward   atomic.Pointer[forward]
}

func (l *localListener) close() {
	_ = l.primary.Close()
	l.closeSecondary()
}

func (l *localListener) closeSecondary() {
	if l.secondary != nil {
		_ = l.secondary.Close()
		l.secondary = nil
	}
}

// openSecondaries gives each forward on localhost that lacks it its IPv6
// address. c.mu is held.
func (c *Client) openSecondaries() {
	for _, f := range c.forwards {
		if l := f.listener; l != nil && l.secondary == nil {
			if l.secondary = c.ListenSecondaryForVisitors(f.Listen, l.primary); l.secondary != nil {
				c.acceptVisitors(l.secondary, l)
			}
		}
	}
}

// acceptVisitors serves ln, which is one of l's two, until it is closed.
func (c *Client) acceptVisitors(ln socket.Listener, l *localListener) {
	c.Work.Go(func() {
		switch ln := ln.(type) {
		case socket.PacketConn:
			c.serveDatagrams(ln, l)
		case net.Listener:
			c.Accept(ln, func(visitor net.Conn) {
				c.Work.Go(func() { c.serveVisitor(visitor, l.forward.Load()) })
			})
		}
	})
}

// resolveBinds looks up the names on which cfg's new local forwards listen. It
// runs without c.mu, which every visitor needs.
func (c *Client) resolveBinds(cfg *config.Client) (map[endpoint.Addr]endpoint.Addr, error) {
	c.mu.Lock()
	open := c.forwards
	c.mu.Unlock()
	ctx, cancel := context.WithTimeout(c.Serving, cfg.ConnectTimeout)
	defer cancel()
	binds := make(map[endpoint.Addr]endpoint.Addr)
	for _, spec := range cfg.Forwards {
		addr := spec.Listen
		if !addr.NeedsResolving() || slices.ContainsFunc(open, func(f *forward) bool { return f.Slot() == spec.Slot() }) {
			continue
		}
		ips, err := c.Network.Resolve(ctx, addr.Host)
		if err != nil {
			return nil, fmt.Errorf("%v forward: %w", spec.Mode, err)
		}
		// Like package net, take the first IPv4 address, or else the first.
		first := max(0, slices.IndexFunc(ips, func(ip netip.Addr) bool { return ip.Unmap().Is4() }))
		binds[addr] = endpoint.Addr{Host: ips[first].Unmap().String(), Port: addr.Port, UDP: addr.UDP}
	}
	return binds, nil
}
