package client

import (
	"context"
	"fmt"
	"io/fs"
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
	secondary socket.Listener // ::1 for localhost, or nil; the forwardSet's lock guards it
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
// address. s.mu is held.
func (s *forwardSet) openSecondaries() {
	for _, f := range s.list {
		if l := f.listener; l != nil && l.secondary == nil {
			if l.secondary = s.opener.SecondaryForVisitors(f.Listen, l.primary); l.secondary != nil {
				s.acceptVisitors(l.secondary, l)
			}
		}
	}
}

// acceptVisitors serves ln, which is one of l's two, until it is closed.
func (s *forwardSet) acceptVisitors(ln socket.Listener, l *localListener) {
	s.life.Go(func() {
		switch ln := ln.(type) {
		case socket.PacketConn:
			s.visitors.serveDatagrams(ln, l)
		case net.Listener:
			s.opener.Accept(ln, func(visitor net.Conn) {
				s.life.Go(func() { s.visitors.serve(visitor, l.forward.Load()) })
			})
		}
	})
}

func (s *forwardSet) closeListeners() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.list {
		if f.listener != nil {
			f.listener.close()
		}
	}
}

// changeModes applies a reloaded socket_mode to the listeners.
func (s *forwardSet) changeModes(mode fs.FileMode) {
	for _, f := range s.all() {
		if f.listener != nil {
			s.opener.ChangeMode(f.bound, mode)
		}
	}
}

// resolveBinds looks up the names on which cfg's new local forwards listen. It
// runs before a reload takes its locks, which every visitor needs.
func (s *forwardSet) resolveBinds(cfg *config.Client) (map[endpoint.Addr]endpoint.Addr, error) {
	open := bySlot(s.all())
	ctx, cancel := context.WithTimeout(s.life.Serving, cfg.ConnectTimeout)
	defer cancel()
	binds := make(map[endpoint.Addr]endpoint.Addr)
	for _, spec := range cfg.Forwards {
		addr := spec.Listen
		if !addr.NeedsResolving() || open[spec.Slot()] != nil {
			continue
		}
		ips, err := s.network.Resolve(ctx, addr.Host)
		if err != nil {
			return nil, fmt.Errorf("%v forward: %w", spec.Mode, err)
		}
		// Like package net, take the first IPv4 address, or else the first.
		first := max(0, slices.IndexFunc(ips, func(ip netip.Addr) bool { return ip.Unmap().Is4() }))
		binds[addr] = endpoint.Addr{Host: ips[first].Unmap().String(), Port: addr.Port, UDP: addr.UDP}
	}
	return binds, nil
}
