package server

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
)

// Status describes s as it is now. A peer that a reload has renamed has its new name.
func (s *Server) Status() *control.Status {
	cfg := s.ledger.config()
	names := make(map[channel.PublicKey]string, len(cfg.Peers))
	for key, p := range cfg.Peers {
		names[key] = p.Name
	}
	status := s.NewStatus("server", cfg.Key.Public(), s.Ready(), names)
	for _, addr := range s.addrs {
		status.Listen = append(status.Listen, addr.String())
	}
	for _, l := range s.liveLinks() {
		version := ""
		if said := l.version.Load(); said != nil {
			version = *said
		}
		status.Links = append(status.Links, node.LinkStatus(l.Link, cmp.Or(names[l.key], l.name), version, s.Serving.Err() != nil))
	}
	for key, name := range names {
		status.Peers = append(status.Peers, control.Peer{Name: name, Key: key.String()})
	}

	s.portsMu.Lock()
	defer s.portsMu.Unlock()
	for addr, p := range s.ports {
		f := node.ForwardStatus(endpoint.Reverse, addr, endpoint.Addr{})
		f.Peer = cmp.Or(names[p.link.key], p.link.name)
		status.Forwards = append(status.Forwards, f)
	}
	return status
}

func (s *Server) liveLinks() []*serverLink {
	s.links.mu.Lock()
	all := slices.Collect(maps.Values(s.links.byConn))
	s.links.mu.Unlock()
	return slices.DeleteFunc(all, func(l *serverLink) bool { return l.Session.Err() != nil })
}

// Drop cuts all that a peer holds, and returns the number of its links.
func (s *Server) Drop(nameOrKey string) (int, error) {
	for key, p := range s.ledger.config().Peers {
		if p.Name != nameOrKey && key.String() != nameOrKey {
			continue
		}
		dropped := slices.DeleteFunc(s.liveLinks(), func(l *serverLink) bool { return l.key != key })
		s.Log.Info("dropping a peer", zap.String("peer", p.Name), zap.Int("links", len(dropped)))
		s.ledger.revokeAll(key, node.ErrDropped)
		patience, cancel := context.WithTimeout(context.Background(), node.DropWait)
		for _, l := range dropped {
			select {
			case <-l.over:
			case <-patience.Done():
			}
		}
		cancel()
		return len(dropped), nil
	}
	return 0, control.ErrUnknownPeer
}
