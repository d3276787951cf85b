package client

import (
	"cmp"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
)

// Status describes c as it is now.
func (c *Client) Status() *control.Status {
	status := c.NewStatus("client", c.cfg.Load().Key.Public(), c.Ready(), nil)
	links := c.liveLinks()
	status.Peers = c.peers(links)
	for _, l := range links {
		status.Links = append(status.Links, node.LinkStatus(l.Link, l.server.String(), l.version, !l.active()))
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	for _, f := range c.forwards {
		s := node.ForwardStatus(f.Mode, cmp.Or(f.bound, f.Listen), f.Target)
		if s.Open = f.bound != (endpoint.Addr{}) && c.Serving.Err() == nil; f.refusal != nil {
			s.Problem = f.refusal.Error()
		}
		status.Forwards = append(status.Forwards, s)
	}
	return status
}

func (c *Client) liveLinks() []*clientLink {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.links), func(l *clientLink) bool { return l.Session.Err() != nil })
}

// peers returns the servers of the settings, and any that a reload has removed but
// that still has one of links.
func (c *Client) peers(links []*clientLink) (peers []control.Peer) {
	keys := make(map[string]string)
	for _, server := range c.cfg.Load().Servers {
		keys[server.String()] = ""
	}
	for _, l := range links {
		keys[l.server.String()] = l.Conn.ConnectionState().Peer.String()
	}
	for name, key := range keys {
		peers = append(peers, control.Peer{Name: name, Key: key})
	}
	return peers
}

// Drop cuts the links to the server with this address or key, and returns their number.
func (c *Client) Drop(nameOrKey string) (int, error) {
	links := c.liveLinks()
	if !slices.ContainsFunc(c.peers(links), func(p control.Peer) bool { return p.Name == nameOrKey || p.Key == nameOrKey }) {
		return 0, control.ErrUnknownPeer
	}
	links = slices.DeleteFunc(links, func(l *clientLink) bool {
		return l.server.String() != nameOrKey && l.Conn.ConnectionState().Peer.String() != nameOrKey
	})
	c.Log.Info("dropping a peer", zap.String("peer", nameOrKey), zap.Int("links", len(links)))
	for _, l := range links {
		l.cut(node.ErrDropped)
	}
	patience := time.After(node.DropWait)
	for _, l := range links {
		select {
		case <-l.Session.Done():
		case <-patience:
			return len(links), nil
		}
	}
	return len(links), nil
}
