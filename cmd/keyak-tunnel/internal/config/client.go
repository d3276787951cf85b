package config

import (
	"errors"
	"fmt"
	"slices"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/outbound"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/policy"
)

const (
	// maxLinks is the most that one client keeps.
	maxLinks = 64

	// maxForwards is every port, by TCP and by UDP, at both ends. Without it, the
	// ranges in a file could ask for more than memory holds.
	maxForwards = 4 << 16
)

func (c *Client) bindings() []binding {
	slots := make(map[endpoint.Forward]bool) // of the forwards so far
	return slices.Concat(c.keyBindings(), c.certificateBindings(), []binding{
		{Option{Key: "server", List: true, required: true, Usage: "the server's `ADDR`, or its ws:// or wss:// URL; further ones are fallbacks"},
			onto(&c.Servers, linkAddr(endpoint.ParseServerURL, endpoint.ParseTarget))},
		{Option{Key: "server_key", List: true, required: true, unless: "server_name", Usage: "accept a server with this public `KEY`"},
			onto(&c.ServerKeys, c.publicKey)},
		{Option{Key: "server_name", List: true, Usage: "accept a server whose certificate is from --ca and has this `NAME`, or fits this pattern"},
			onto(&c.PeerNames, namePattern)},
	}, c.webSocketBindings(), []binding{
		{Option{Key: "proxy", Usage: "reach the server through the proxy at `URL` (http://, https:// or socks5://)"},
			into(&c.Proxy, func(v value) (*outbound.Proxy, error) { return outbound.Parse(v.text, c.WebSocket.proxyRoots()) })},
		{Option{Key: "local", Short: "L", List: true, Usage: "listen here and connect at the server: `[BIND:]PORT:HOST:PORT`, with /udp after it for UDP; both ports may be ranges"},
			c.addForwards(endpoint.Local, slots)},
		{Option{Key: "reverse", Short: "R", List: true, Usage: "listen at the server and connect here: `[BIND:]PORT:HOST:PORT`, with /udp and ranges as for -L"},
			c.addForwards(endpoint.Reverse, slots)},
		{Option{Key: "socks", Short: "D", List: true, Usage: "be a SOCKS proxy that connects at the server: `[BIND:]PORT`"},
			c.addForwards(endpoint.SOCKS, slots)},
		{Option{Key: "allow_from", List: true, nonEmpty: true, Usage: "let only visitors from the address or `CIDR` block use -L and -D"},
			onto(&c.AllowFrom, quoted(policy.ParseSenders))},
		{Option{Key: "send_proxy_protocol", List: true, Usage: "send a PROXY header to the -R targets that match `HOST:PORT`"},
			onto(&c.SendProxyProtocol, proxyHeaderRule)},
		{Option{Key: "max_connections", Default: "10000", number: true, Usage: "at most `N` forwarded connections"},
			into(&c.MaxConnections, limit)},
		{Option{Key: "links", number: true, Usage: "spread connections over `N` links, and not over as many as help, up to 8"},
			into(&c.Links, count(maxLinks))},
	})
}

func (d *document) client() (*Client, error) {
	c := &Client{Common: d.common}
	d.apply(d.top, slices.Concat(c.bindings(), c.Common.bindings()))
	d.loadCertificates(&c.Common, clientRole)
	switch named, trusts := d.top.has("server_name"), d.top.has("ca"); {
	case named && !trusts:
		d.fault(d.top.find("server_name").at, errNoAuthority)
	case trusts && !named:
		c.warn("ca has no effect without server_name; for the certificate of a wss:// server, use tls_ca")
	}
	for _, t := range d.peers {
		d.fault(t.at, fmt.Errorf("a client has no [[%s]]: it accepts the server by server_key or server_name", peerKey))
	}
	if c.Proxy != nil && slices.ContainsFunc(c.Servers, endpoint.LinkAddr.IsUnix) {
		d.fault(d.top.find("proxy").at, errors.New("a proxy cannot reach a server's Unix socket"))
	}
	d.checkWebSocketClient(c)
	if err := d.err(); err != nil {
		return nil, err
	}
	here, there := c.listeners()
	if len(c.AllowFrom) > 0 && len(there) > 0 {
		c.warn("a client's allow_from does not limit the visitors of -R; set it for this peer at the server")
	}
	narrowLocalhost(here)
	narrowLocalhost(there)
	return c, nil
}

func (c *Client) addForwards(mode endpoint.Mode, taken map[endpoint.Forward]bool) func(value) error {
	parse := quoted(func(spec string) ([]endpoint.Forward, error) { return endpoint.ParseForwards(mode, spec) })
	return func(v value) error {
		forwards, err := parse(v)
		if err != nil {
			return err
		}
		if len(c.Forwards)+len(forwards) > maxForwards {
			return fmt.Errorf("a client may have at most %d forwards, and each port of a range is one", maxForwards)
		}
		if doubt := forwards[0].Doubt(); doubt != "" {
			c.warn("%s", doubt)
		}
		for _, f := range forwards {
			// Only the socket on this side can be relative.
			here := &f.Listen
			if mode == endpoint.Reverse {
				here = &f.Target
			}
			if *here, err = here.Within(v.dir); err != nil {
				return err
			}
			if taken[f.Slot()] {
				return fmt.Errorf("another forward listens on %v", f.Listen)
			}
			taken[f.Slot()] = true
			c.Forwards = append(c.Forwards, f)
		}
		return nil
	}
}
