package server

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"slices"
	"sync"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/listen"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
)

var (
	errDisplaced = wire.Refuse(wire.InUse, "another client with the same key or name has taken the address over")
	errGoingAway = wire.Refuse(wire.GoingAway, "the server is shutting down")
)

// A portTable holds the ports that are open, and decides who may have an address.
type portTable struct {
	ledger  *ledger
	links   *linkSet
	opener  *listen.Opener
	serving context.Context // its end closes the ports

	// mu is held from closing a port to opening its successor, so that no other
	// request can come between.
	mu     sync.Mutex
	byAddr map[endpoint.Addr]*port
}

// A port is where a reverse forward listens.
type port struct {
	grant    *grant
	owner    *serverLink
	bindings []binding     // one, or two for localhost
	closed   chan struct{} // closed under the table's lock, once the grant is released
}

// A binding is one listener of a port.
type binding struct {
	socket.Listener
	asked endpoint.Addr // what the rules allowed, whose port may be 0
	addr  endpoint.Addr
}

// A heldError is the refusal of an address that the same peer already listens on.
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
func (t *portTable) allowedBindings(id config.ClientID, asked endpoint.Addr) []endpoint.Addr {
	addrs := []endpoint.Addr{asked.Primary()}
	if second, ok := asked.Secondary(); ok {
		addrs = append(addrs, second)
	}
	peer := t.ledger.config().PeerFor(id)
	return slices.DeleteFunc(addrs, func(a endpoint.Addr) bool { return peer == nil || !mayListen(a)(peer) })
}

// firstDenied returns the address of p whose rule a reload has withdrawn.
func (t *portTable) firstDenied(p *port) endpoint.Addr {
	for _, b := range p.bindings {
		if len(t.allowedBindings(p.owner.id, b.asked)) == 0 {
			return b.asked
		}
	}
	return p.bindings[0].asked
}

// open listens on asked. With takeOver it first closes what this peer holds
// there: the holder may have vanished without a word, and its link would take
// link_timeout to show that. Without it, only a holder that is away gives way.
func (t *portTable) open(l *serverLink, asked endpoint.Addr, takeOver bool) (*port, error) {
	addrs := t.allowedBindings(l.id, asked)
	if len(addrs) == 0 {
		return nil, denyListen(asked.Primary())
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	switch holder := t.byAddr[addrs[0]]; {
	case holder == nil:
	case holder.grant.id != l.id:
		return nil, inUse(addrs[0]) // probing a Unix socket would send its holder a visitor
	case !takeOver && !t.links.givesWay(holder.owner, l):
		return nil, &heldError{inUse(addrs[0]), holder}
	default:
		t.displace(holder)
	}
	g, err := t.grantListener(l)
	if err != nil {
		return nil, err
	}
	p := &port{grant: g, owner: l, closed: make(chan struct{})}
	switch {
	case t.serving.Err() != nil:
		err = errGoingAway
	case g.require(mayListen(addrs...)) == nil:
		err = denyListen(addrs[0])
	default:
		p.bindings, err = t.bind(asked, addrs)
	}
	if err != nil {
		g.release()
		return nil, err
	}
	for _, b := range p.bindings {
		t.byAddr[b.addr] = p
	}
	return p, nil
}

// displace closes p for another client of its peer. t.mu is held.
func (t *portTable) displace(p *port) {
	p.grant.revoke(errDisplaced)
	t.closeLocked(p)
}

// grantListener gives l's peer one more listener. At the limit, those of its clients
// that are away give way. t.mu is held.
func (t *portTable) grantListener(l *serverLink) (*grant, error) {
	g, err := t.ledger.grant(t.serving, l.id, listeners)
	for _, p := range t.byAddr {
		if err == nil {
			break
		}
		if p.grant.id == l.id && t.links.givesWay(p.owner, l) {
			t.displace(p)
			g, err = t.ledger.grant(t.serving, l.id, listeners)
		}
	}
	return g, err
}

// bind listens on the first of addrs, and on a second if it can.
func (t *portTable) bind(asked endpoint.Addr, addrs []endpoint.Addr) ([]binding, error) {
	ln, err := t.opener.ForVisitors(addrs[0], t.ledger.config().SocketMode)
	switch {
	case socket.IsInUse(err):
		return nil, inUse(addrs[0])
	case err != nil:
		return nil, wire.Refuse(wire.Failed, "at the server: %v", err)
	}
	bindings := []binding{{ln, addrs[0], socket.Bound(addrs[0], ln)}}
	if len(addrs) > 1 {
		if second := t.opener.SecondaryForVisitors(asked, ln); second != nil {
			bindings = append(bindings, binding{second, addrs[1], socket.Bound(addrs[1], second)})
		}
	}
	return bindings, nil
}

func (t *portTable) close(p *port) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closeLocked(p)
}

func (t *portTable) closeLocked(p *port) {
	select {
	case <-p.closed:
		return
	default:
	}
	for _, b := range p.bindings {
		_ = b.Close()
		delete(t.byAddr, b.addr)
	}
	p.grant.release()
	close(p.closed)
}

// changeModes applies a reloaded socket_mode to the ports that are open.
func (t *portTable) changeModes(mode fs.FileMode) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for addr := range t.byAddr {
		t.opener.ChangeMode(addr, mode)
	}
}

// status describes the open ports. names has the peers' present names.
func (t *portTable) status(names map[channel.PublicKey]string) (forwards []control.Forward) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for addr, p := range t.byAddr {
		f := report.ForwardStatus(endpoint.Reverse, addr, endpoint.Addr{})
		f.Peer = cmp.Or(names[p.owner.id.Key], p.owner.name)
		forwards = append(forwards, f)
	}
	return forwards
}
