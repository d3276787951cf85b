package config

import (
	"errors"
	"fmt"
	"slices"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/policy"
)

const peerKey = "peer"

func (s *Server) bindings() []binding {
	return slices.Concat(s.keyBindings(), []binding{
		{Option{Key: "listen", List: true, required: true, Usage: "listen for clients on `ADDR`, such as 0.0.0.0:7400, or on a ws:// or wss:// URL"},
			onto(&s.Listen, linkAddr(endpoint.ParseListenURL, endpoint.ParseListen))},
		{Option{Key: "old_key", List: true, Usage: "also answer to the private key in `FILE`, while clients move to --key"},
			onto(&s.OldKeys, s.privateKey)},
		{Option{Key: "accept_proxy_protocol", List: true, Usage: "require a PROXY header from the balancers in `CIDR`"},
			onto(&s.Balancers, quoted(policy.ParseNetwork))},
	}, s.certificateBindings(), s.webSocketBindings())
}

func (p *Peer) policyBindings() []binding {
	return []binding{
		{Option{Key: "allow", List: true, Usage: "let peers connect to `HOST:PORT` (patterns, CIDR, port ranges, socket paths); only a rule that ends in /udp allows UDP"},
			onto(&p.Allow, rule)},
		{Option{Key: "allow_listen", List: true, Usage: "let peers listen on `HOST:PORT` with -R; only a rule that ends in /udp allows UDP"},
			onto(&p.AllowListen, quoted(policy.ParseListen))},
		{Option{Key: "allow_from", List: true, nonEmpty: true, Usage: "let only visitors from the address or `CIDR` block use the peers' -R forwards"},
			onto(&p.AllowFrom, quoted(policy.ParseSenders))},
		{Option{Key: "send_proxy_protocol", List: true, Usage: "send a PROXY header to the targets that match `HOST:PORT`"},
			onto(&p.SendProxyProtocol, proxyHeaderRule)},
		{Option{Key: "max_connections", Default: "10000", number: true, Usage: "at most `N` forwarded connections for each peer"},
			into(&p.MaxConnections, limit)},
		{Option{Key: "max_links", Default: "256", number: true, Usage: "at most `N` links, up or away, for each peer"},
			into(&p.MaxLinks, limit)},
		{Option{Key: "max_listeners", Default: "64", number: true, Usage: "at most `N` reverse forwards for each peer"},
			into(&p.MaxListeners, limit)},
	}
}

func (d *document) server() (*Server, error) {
	s := &Server{Common: d.common, Peers: make(map[channel.PublicKey]*Peer), Mistaken: make(map[channel.PublicKey]string)}
	d.apply(d.top, slices.Concat(s.bindings(), s.Common.bindings()))
	d.loadCertificates(&s.Common, serverRole)
	names := make(map[string]bool)
	for i, t := range d.peers {
		p := new(Peer)
		var rules []binding
		if d.flagPolicy != nil {
			*p = *d.flagPolicy
		} else {
			rules = p.policyBindings()
		}
		p.Name = fmt.Sprintf("peer%d", i+1)
		d.apply(t, append(rules,
			binding{Option{Key: "name"}, into(&p.Name, peerName)},
			binding{Option{Key: "key", required: true, unless: certNameOption.Key}, func(v value) error { return s.addPeer(p, v) }},
			binding{certNameOption, func(v value) error { return s.Named.add(p, v) }},
		))
		d.checkNamedPeer(t)
		if names[p.Name] && p.Name != "" {
			d.fault(t.at, fmt.Errorf("an earlier peer is also named %q", p.Name))
		}
		names[p.Name] = true
		if len(p.Allow)+len(p.AllowListen) == 0 {
			s.warn("%s has no allow or allow_listen rule, so it can reach nothing", p.Name)
		}
	}
	if len(d.peers) == 0 {
		s.warn("there are no peers, so every client will be refused")
	}
	s.PeerNames = s.Named.inOrder()
	if d.top.has("ca") && len(s.PeerNames) == 0 {
		s.warn("ca admits nobody until a [[peer]] has a cert_name, or --peer-name is given")
	}
	d.checkWebSocketServer(s)
	if err := d.err(); err != nil {
		return nil, err
	}
	narrowLocalhost(s.listeners())
	return s, nil
}

func (s *Server) addPeer(p *Peer, v value) (err error) {
	if p.Key, err = s.publicKey(v); err != nil {
		return err
	}
	if other := s.Peers[p.Key]; other != nil {
		return errors.New(other.Name + " has the same key; give each peer its own, or join their rules")
	}
	s.Peers[p.Key], s.keys = p, append(s.keys, p.Key)
	s.Mistaken[takenAsPrivate(p.Key)] = p.Name
	return nil
}
