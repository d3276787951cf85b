package config

import (
	"fmt"
	"runtime"
	"slices"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
)

// A listener is a setting that names an address to listen on.
type listener struct {
	key  string
	addr *endpoint.Addr
	text fmt.Stringer // the setting's value, which may be a URL around addr
}

func newListener(key string, addr *endpoint.Addr) listener { return listener{key, addr, addr} }

func (s *Server) listeners() []listener {
	all := []listener{newListener("admin", &s.Admin), newListener("control", &s.Control)}
	for i := range s.Listen {
		all = append(all, listener{"listen", &s.Listen[i].Addr, &s.Listen[i]})
	}
	return all
}

// listeners returns those on the client's host, and those on the server's.
func (c *Client) listeners() (here, there []listener) {
	here = []listener{newListener("admin", &c.Admin), newListener("control", &c.Control)}
	for i, f := range c.Forwards {
		if l := newListener(f.Mode.String(), &c.Forwards[i].Listen); f.Mode == endpoint.Reverse {
			there = append(there, l)
		} else {
			here = append(here, l)
		}
	}
	return here, there
}

// A listenerIndex finds the listeners that cover an address, without a look at each.
type listenerIndex map[endpoint.Addr]listener

func indexListeners(all []listener) listenerIndex {
	index := make(listenerIndex, len(all))
	for _, l := range slices.Backward(all) { // so that the first on an address stays
		index[l.addr.Primary()] = l
	}
	return index
}

// covering returns a listener for each address that covers addr.
func (index listenerIndex) covering(addr endpoint.Addr) (found []listener) {
	addr = addr.Primary()
	for _, host := range []string{addr.Host, endpoint.AllInterfaces, "0.0.0.0", "::"} {
		candidate := addr
		candidate.Host = host
		if l, ok := index[candidate]; ok && l.addr.Covers(addr) {
			found = append(found, l)
		}
	}
	return found
}

// narrowLocalhost leaves ::1 to a setting that asks for it outright.
func narrowLocalhost(all []listener) {
	index := indexListeners(all)
	for _, l := range all {
		if second, ok := l.addr.Secondary(); ok && len(index.covering(second)) > 0 {
			*l.addr = l.addr.Primary()
		}
	}
}

// CheckListeners returns an error if two settings need the same address.
func (s *Server) CheckListeners() error { return checkListeners(s.listeners()) }

// CheckListeners returns an error if two settings need the same address. That is
// no fault in loading, since -W and ping listen on none of them.
func (c *Client) CheckListeners() error {
	here, _ := c.listeners()
	return checkListeners(here)
}

func checkListeners(all []listener) error {
	index := indexListeners(all)
	for _, l := range all {
		for _, over := range index.covering(*l.addr) {
			// Other systems let one address be bound beside a wildcard.
			if over.addr != l.addr && (runtime.GOOS == "linux" || l.addr.Covers(*over.addr)) {
				return fmt.Errorf("%s = %q and %s = %q need the same address; change one of them", over.key, over.text, l.key, l.text)
			}
		}
	}
	return nil
}
