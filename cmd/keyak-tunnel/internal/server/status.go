package server

import (
	"cmp"
	"context"
	"slices"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/internal/pki"
)

// Status describes s as it is now. A peer that a reload has renamed has its new name.
func (s *Server) Status() *control.Status {
	cfg := s.ledger.config()
	names := make(map[channel.PublicKey]string, len(cfg.Peers))
	for key, p := range cfg.Peers {
		names[key] = p.Name
	}
	status := s.reporter.Status("server", cfg.Key.Public(), s.Ready(), names)
	status.Certificates = report.CertificateStatus(cfg.Expiries())
	for _, addr := range s.Addrs() {
		status.Listen = append(status.Listen, addr.String())
	}
	live := s.links.live()
	for _, l := range live {
		version := ""
		if said := l.version.Load(); said != nil {
			version = *said
		}
		status.Links = append(status.Links, report.LinkStatus(l.link, cmp.Or(names[l.id.Key], l.name), version, s.life.Serving.Err() != nil))
	}
	for key, name := range names {
		status.Peers = append(status.Peers, control.Peer{Name: name, Key: key.String()})
	}
	for _, name := range certNames(cfg, live) {
		if p := cfg.PeerFor(config.ClientID{CertName: name}); p != nil {
			status.Peers = append(status.Peers, control.Peer{Name: name, Section: p.Name})
		}
	}
	status.Forwards = s.ports.status(names)
	return status
}

// Drop cuts all that a peer holds, and returns the number of its links.
func (s *Server) Drop(nameOrKey string) (int, error) {
	live := s.links.live()
	ids, name := findClients(s.ledger.config(), live, nameOrKey)
	if len(ids) == 0 {
		return 0, control.ErrUnknownPeer
	}
	dropped := slices.DeleteFunc(live, func(l *serverLink) bool { return !slices.Contains(ids, l.id) })
	s.reporter.Log.Info("dropping a peer", zap.String("peer", name), zap.Int("links", len(dropped)))
	for _, id := range ids {
		s.ledger.revokeAll(id, control.ErrDropped)
	}
	patience, cancel := context.WithTimeout(context.Background(), control.DropWait)
	defer cancel()
	for _, l := range dropped {
		select {
		case <-l.over:
		case <-patience.Done():
		}
	}
	return len(dropped), nil
}

// findClients returns whom an operator means, and what the log calls them. There are two if a
// section with a key is named like a certificate.
func findClients(cfg *config.Server, live []*serverLink, nameOrKey string) (ids []config.ClientID, name string) {
	if folded := pki.Fold(nameOrKey); slices.Contains(certNames(cfg, live), folded) {
		ids, name = append(ids, config.ClientID{CertName: folded}), folded
	}
	for key, p := range cfg.Peers {
		if p.Name == nameOrKey || key.String() == nameOrKey {
			return append(ids, config.ClientID{Key: key}), p.Name
		}
	}
	return ids, name
}

// certNames returns the names that cfg spells out, and those that have a link, each once.
func certNames(cfg *config.Server, live []*serverLink) []string {
	names := slices.Clone(cfg.Named.Exact)
	for _, l := range live {
		if l.id.CertName != "" {
			names = append(names, l.id.CertName)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
