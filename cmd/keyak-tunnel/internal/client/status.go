package client

import (
	"cmp"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
)

// Status describes c as it is now.
func (c *Client) Status() *control.Status {
	status := c.reporter.Status("client", c.ledger.config().Key.Public(), c.Ready(), nil)
	status.Certificates = report.CertificateStatus(c.ledger.config().Expiries())
	links := c.links.live()
	status.Peers = c.peers(links)
	for _, l := range links {
		status.Links = append(status.Links, report.LinkStatus(l.link, l.server.String(), l.version, l.Leaving()))
	}
	for _, f := range c.forwards.all() {
		bound, refusal := f.state()
		s := report.ForwardStatus(f.Mode, cmp.Or(bound, f.Listen), f.Target)
		if s.Open = bound != (endpoint.Addr{}) && c.life.Serving.Err() == nil; refusal != nil {
			s.Problem = refusal.Error()
		}
		status.Forwards = append(status.Forwards, s)
	}
	return status
}

// peers returns the servers of the settings, and any that a reload has removed but
// that still has one of links.
func (c *Client) peers(links []*clientLink) (peers []control.Peer) {
	keys := make(map[string]string)
	for _, server := range c.ledger.config().Servers {
		keys[server.String()] = ""
	}
	for _, l := range links {
		keys[l.server.String()] = l.link.Conn.ConnectionState().Peer.String()
	}
	for name, key := range keys {
		peers = append(peers, control.Peer{Name: name, Key: key})
	}
	return peers
}

// Drop cuts the links to the server with this address or key, and returns their number.
func (c *Client) Drop(nameOrKey string) (int, error) {
	links := c.links.live()
	if !slices.ContainsFunc(c.peers(links), func(p control.Peer) bool { return p.Name == nameOrKey || p.Key == nameOrKey }) {
		return 0, control.ErrUnknownPeer
	}
	links = slices.DeleteFunc(links, func(l *clientLink) bool {
		return l.server.String() != nameOrKey && l.link.Conn.ConnectionState().Peer.String() != nameOrKey
	})
	c.reporter.Log.Info("dropping a peer", zap.String("peer", nameOrKey), zap.Int("links", len(links)))
	for _, l := range links {
		l.cut(control.ErrDropped)
	}
	patience := time.After(control.DropWait)
	for _, l := range links {
		select {
		case <-l.link.Session.Done():
		case <-patience:
			return len(links), nil
		}
	}
	return len(links), nil
}
