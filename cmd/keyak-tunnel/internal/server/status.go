package server

import (
	"cmp"
	"context"
	"slices"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
)

// Status describes s as it is now. A peer that a reload has renamed has its new name.
func (s *Server) Status() *control.Status {
	cfg := s.ledger.config()
	names := make(map[channel.PublicKey]string, len(cfg.Peers))
	for key, p := range cfg.Peers {
		names[key] = p.Name
	}
	status := s.reporter.Status("server", cfg.Key.Public(), s.Ready(), names)
	for _, addr := range s.Addrs() {
		status.Listen = append(status.Listen, addr.String())
	}
	for _, l := range s.links.live() {
		version := ""
		if said := l.version.Load(); said != nil {
			version = *said
		}
		status.Links = append(status.Links, report.LinkStatus(l.link, cmp.Or(names[l.key], l.name), version, s.life.Serving.Err() != nil))
	}
	for key, name := range names {
		status.Peers = append(status.Peers, control.Peer{Name: name, Key: key.String()})
	}
	status.Forwards = s.ports.status(names)
	return status
}

// Drop cuts all that a peer holds, and returns the number of its links.
func (s *Server) Drop(nameOrKey string) (int, error) {
	for key, p := range s.ledger.config().Peers {
		if p.Name != nameOrKey && key.String() != nameOrKey {
			continue
		}
		dropped := slices.DeleteFunc(s.links.live(), func(l *serverLink) bool { return l.key != key })
		s.reporter.Log.Info("dropping a peer", zap.String("peer", p.Name), zap.Int("links", len(dropped)))
		s.ledger.revokeAll(key, control.ErrDropped)
		patience, cancel := context.WithTimeout(context.Background(), control.DropWait)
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
