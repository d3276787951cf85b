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
	certNames := slices.Clone(cfg.Named.Exact)
	for _, addr := range s.Addrs() {
		status.Listen = append(status.Listen, addr.String())
	}
	for _, l := range s.links.live() {
		version := ""
		if said := l.version.Load(); said != nil {
			version = *said
		}
		status.Links = append(status.Links, report.LinkStatus(l.link, cmp.Or(names[l.id.Key], l.name), version, s.life.Serving.Err() != nil))
		certNames = append(certNames, l.id.CertName)
	}
	for key, name := range names {
		status.Peers = append(status.Peers, control.Peer{Name: name, Key: key.String()})
	}
	slices.Sort(certNames)
	for _, name := range slices.Compact(certNames) {
		if p := cfg.PeerFor(config.ClientID{CertName: name}); p != nil {
			status.Peers = append(status.Peers, control.Peer{Name: name, Section: p.Name})
		}
	}
	status.Forwards = s.ports.status(names)
	return status
}

// Drop cuts all that a peer holds, and returns the number of its links.
func (s *Server) Drop(nameOrKey string) (int, error) {
	id, name, ok := findClient(s.ledger.config(), nameOrKey)
	if !ok {
		return 0, control.ErrUnknownPeer
	}
	dropped := slices.DeleteFunc(s.links.live(), func(l *serverLink) bool { return l.id != id })
	s.reporter.Log.Info("dropping a peer", zap.String("peer", name), zap.Int("links", len(dropped)))
	s.ledger.revokeAll(id, control.ErrDropped)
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

// findClient returns the client that an operator means, and what the log calls it.
func findClient(cfg *config.Server, nameOrKey string) (id config.ClientID, name string, ok bool) {
	for key, p := range cfg.Peers {
		if p.Name == nameOrKey || key.String() == nameOrKey {
			return config.ClientID{Key: key}, p.Name, true
		}
	}
	id.CertName = pki.Fold(nameOrKey)
	return id, id.CertName, cfg.PeerFor(id) != nil
}
