package server

import (
	"fmt"
	"io/fs"
	"slices"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
)

var (
	errDisplaced = wire.Refuse(wire.InUse, "another client with the same key has taken the address over")
	errGoingAway = wire.Refuse(wire.GoingAway, "the server is shutting down")
)

// A port is where a reverse forward listens.
type port struct {
	grant    *grant
	link     *serverLink
	bindings []binding     // one, or two for localhost
	closed   chan struct{} // closed under portsMu, once the grant is released
}

// A binding is one listener of a port.
type binding struct {
	socket.Listener
	asked endpoint.Addr // what the rules allowed, whose port may be 0
	addr  endpoint.Addr
}

// A heldError is the refusal of an address that the same key already listens on.
type heldError struct {
	*wire.Refusal
	holder *port
}

func (e *heldError) Unwrap() error { return e.Refusal }

// mayListen returns the test of whether a peer's rules allow all of addrs.
func mayListen(addrs ...endpoint.Addr) func(*config.Peer) bool {
	return func(p *config.Peer) bool {
		return !slices.ContainsFunc(addrs, func(a endpoint.Addr) bool { return !p.AllowListen.AllowListen(a) })
	}
}

func denyListen(addr endpoint.Addr) error {
	return fmt.Errorf("%w; to allow it, add --allow-listen %[2]v, or add %[2]v to the peer's allow_listen list",
		wire.Refuse(wire.Denied, "the server does not allow listening on %v", addr), addr)
}

func inUse(addr endpoint.Addr) *wire.Refusal {
	return wire.Refuse(wire.InUse, "%v is in use at the server", addr)
}

// allowedBindings returns the addresses that asked stands for and the rules allow.
func (l *serverLink) allowedBindings(asked endpoint.Addr) []endpoint.Addr {
	addrs := []endpoint.Addr{asked.Primary()}
	if second, ok := asked.Secondary(); ok {
		addrs = append(addrs, second)
	}
	peer := l.ledger.config().Peers[l.key]
	return slices.DeleteFunc(addrs, func(a endpoint.Addr) bool { return peer == nil || !mayListen(a)(peer) })
}

// openPort listens on asked. With takeOver it first closes what this key holds
// there: the holder may have vanished without a word, and its link would take
// link_timeout to show that. Without it, only a holder that is away gives way.
func (l *serverLink) openPort(asked endpoint.Addr, takeOver bool) (*port, error) {
	addrs := l.allowedBindings(asked)
	if len(addrs) == 0 {
		return nil, denyListen(asked.Primary())
	}
	l.portsMu.Lock()
	defer l.portsMu.Unlock()
	switch holder := l.ports[addrs[0]]; {
	case holder == nil:
	case holder.grant.key != l.key:
		return nil, inUse(addrs[0]) // probing a Unix socket would send its holder a visitor
	case !takeOver && !l.links.givesWay(holder.link, l):
		return nil, &heldError{inUse(addrs[0]), holder}
	default:
		l.displace(holder)
	}
	g, err := l.grantListener()
	if err != nil {
		return nil, err
	}
	p := &port{grant: g, link: l, closed: make(chan struct{})}
	switch {
	case l.Serving.Err() != nil:
		err = errGoingAway
	case g.require(mayListen(addrs...)) == nil:
		err = denyListen(addrs[0])
	default:
		p.bindings, err = l.bind(asked, addrs)
	}
	if err != nil {
		g.release()
		return nil, err
	}
	for _, b := range p.bindings {
		l.ports[b.addr] = p
	}
	return p, nil
}

// displace closes p for another client of its key. portsMu is held.
func (s *Server) displace(p *port) {
	p.grant.revoke(errDisplaced)
	s.closePortLocked(p)
}

// grantListener gives l's key one more listener. At the limit, those of its clients
// that are away give way. portsMu is held.
func (l *serverLink) grantListener() (*grant, error) {
	g, err := l.ledger.grant(l.Serving, l.key, listeners)
	for _, p := range l.ports {
		if err == nil {
			break
		}
		if p.grant.key == l.key && l.links.givesWay(p.link, l) {
			l.displace(p)
			g, err = l.ledger.grant(l.Serving, l.key, listeners)
		}
	}
	return g, err
}

// bind listens on the first of addrs, and on a second if it can.
func (s *Server) bind(asked endpoint.Addr, addrs []endpoint.Addr) ([]binding, error) {
	ln, err := s.ListenForVisitors(addrs[0], s.ledger.config().SocketMode)
	switch {
	case socket.IsInUse(err):
		return nil, inUse(addrs[0])
	case err != nil:
		return nil, wire.Refuse(wire.Failed, "at the server: %v", err)
	}
	bindings := []binding{{ln, addrs[0], socket.Bound(addrs[0], ln)}}
	if len(addrs) > 1 {
		if second := s.ListenSecondaryForVisitors(asked, ln); second != nil {
			bindings = append(bindings, binding{second, addrs[1], socket.Bound(addrs[1], second)})
		}
	}
	return bindings, nil
}

func (s *Server) closePort(p *port) {
	s.portsMu.Lock()
	defer s.portsMu.Unlock()
	s.closePortLocked(p)
}

func (s *Server) closePortLocked(p *port) {
	select {
	case <-p.closed:
		return
	default:
	}
	for _, b := range p.bindings {
		_ = b.Close()
		delete(s.ports, b.addr)
	}
	p.grant.release()
	close(p.closed)
}

// changeModes applies a reloaded socket_mode to the ports that are open.
func (s *Server) changeModes(mode fs.FileMode) {
	s.portsMu.Lock()
	defer s.portsMu.Unlock()
	for addr := range s.ports {
		s.ChangeMode(addr, mode)
	}
}
