package server

import (
	"context"
	"maps"
	"slices"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
)

// Status describes s as it is now. A peer that a reload has renamed has its new name.
func (s *Server) Status() *control.Status {
	cfg := s.ledger.config()
	status := s.NewStatus("server", cfg.Key.Public(), s.Ready())
	for _, addr := range s.addrs {
		status.Listen = append(status.Listen, addr.String())
	}
	names := make(map[string]string) // the present name, by each that a connection may have
	for _, l := range s.liveLinks() {
		version := ""
		if said := l.version.Load(); said != nil {
			version = *said
		}
		names[l.name] = l.presentName(cfg)
		status.Links = append(status.Links, node.LinkStatus(l.Link, names[l.name], version, s.Serving.Err() != nil))
	}
	for _, p := range cfg.Peers {
		names[p.Name] = p.Name
		status.Peers = append(status.Peers, control.Peer{Name: p.Name, Key: p.Key.String()})
	}
	for i, c := range status.Connections {
		if name, ok := names[c.Peer]; ok {
			status.Connections[i].Peer = name
		}
	}

	s.portsMu.Lock()
	defer s.portsMu.Unlock()
	for addr, p := range s.ports {
		f := node.ForwardStatus(endpoint.Reverse, addr, endpoint.Addr{})
		f.Peer = p.link.presentName(cfg)
		status.Forwards = append(status.Forwards, f)
	}
	return status
}

func (l *serverLink) presentName(cfg *config.Server) string {
	if p := cfg.Peers[l.key]; p != nil {
		return p.Name
	}
	return l.name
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
