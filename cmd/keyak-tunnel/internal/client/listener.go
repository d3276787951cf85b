package client

import (
	"net"
	"sync/atomic"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

// A localListener takes the visitors of -L or -D. It stays open when a reload
// changes where it leads.
type localListener struct {
	primary   net.Listener
	secondary net.Listener // ::1 for localhost, or nil; the client's lock guards it
	forward   atomic.Pointer[forward]
}

func (l *localListener) close() {
	l.primary.Close()
	l.closeSecondary()
}

func (l *localListener) closeSecondary() {
	if l.secondary != nil {
		l.secondary.Close()
		l.secondary = nil
	}
}

// openSecondaries gives each forward on localhost that lacks it its IPv6
// address. c.mu is held.
func (c *Client) openSecondaries() {
	for _, f := range c.forwards {
		if l := f.listener; l != nil && l.secondary == nil {
			if l.secondary = c.ListenSecondary(f.Listen, l.primary, socket.Application); l.secondary != nil {
				c.acceptVisitors(l.secondary, l)
			}
		}
	}
}

// acceptVisitors serves ln, which is one of l's two, until it is closed.
func (c *Client) acceptVisitors(ln net.Listener, l *localListener) {
	c.Work.Go(func() {
		c.Accept(ln, func(visitor net.Conn) {
			c.Work.Go(func() { c.serveVisitor(visitor, l.forward.Load()) })
		})
	})
}
