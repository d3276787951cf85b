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

// narrowLocalhost leaves ::1 to a setting that asks for it outright.
func narrowLocalhost(all []listener) {
	for _, l := range all {
		second, ok := l.addr.Secondary()
		if ok && slices.ContainsFunc(all, func(other listener) bool { return other.addr.Covers(second) }) {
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
	for i, a := range all {
		for _, b := range all[:i] {
			over, under := a.addr.Covers(*b.addr), b.addr.Covers(*a.addr)
			// Other systems let one address be bound beside a wildcard.
			if over && under || (over || under) && runtime.GOOS == "linux" {
				return fmt.Errorf("%s = %q and %s = %q need the same address; change one of them", b.key, b.text, a.key, a.text)
			}
		}
	}
	return nil
}
