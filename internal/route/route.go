// Package route is how a resumable session and its dial function tell each other
// where the server is. They do so through the context of a dial, so a function that
// knows nothing of this still works. The methods of a nil [*Attempt] do no harm.
package route

import (
	"context"
	"crypto"
	"net"
	"sync"
)

// A Route is one way to a server. Any field may be unknown, and is then empty.
type Route struct {
	Server string // an entry in the client's list of servers
	Host   string // the host and port that were dialled
	Addr   string // the address that they led to
	Cookie string // what a balancer at Server wants back, as in a Cookie header
}

// A Place is what two routes to the same process or balancer have in common.
type Place struct{ Server, Addr string }

// Place returns where r ends.
func (r Route) Place() Place { return Place{r.Server, r.Addr} }

// Keys are those of a channel, as its client sees them.
type Keys struct {
	Own  crypto.PrivateKey
	Peer [32]byte
}

// An Attempt is one call of a dial function. Its methods may be called concurrently.
type Attempt struct {
	route Route
	keys  Keys

	mu       sync.Mutex // guards the rest
	taken    Route
	ownKey   crypto.PrivateKey
	askedFor bool
}

type attemptKey struct{}

// Begin returns the context of an attempt that should take r and use keys. Both are
// zero for a session's first link.
func Begin(ctx context.Context, r Route, keys Keys) (context.Context, *Attempt) {
	a := &Attempt{route: r, keys: keys, taken: Route{Server: r.Server, Cookie: r.Cookie}}
	return context.WithValue(ctx, attemptKey{}, a), a
}

// FromContext returns the attempt that ctx belongs to, or nil.
func FromContext(ctx context.Context) *Attempt {
	a, _ := ctx.Value(attemptKey{}).(*Attempt)
	return a
}

// Note lets a dialer correct or add to the route that the attempt is taking.
func (a *Attempt) Note(edit func(*Route)) {
	if a != nil {
		a.mu.Lock()
		defer a.mu.Unlock()
		edit(&a.taken)
	}
}

// NoteAddr records the remote address of a channel. If Dial did not lead there, the
// route no longer has a host.
func (a *Attempt) NoteAddr(remote net.Addr) {
	a.Note(func(r *Route) {
		if remote != nil && remote.String() != r.Addr {
			r.Host, r.Addr = "", remote.String()
		}
	})
}

// Taken returns the route as far as the attempt has come.
func (a *Attempt) Taken() (taken Route) {
	a.Note(func(r *Route) { taken = *r })
	return taken
}

// Keys returns those of the session, and reports whether it has any yet.
func (a *Attempt) Keys() (Keys, bool) {
	if a == nil {
		return Keys{}, false
	}
	return a.keys, a.keys.Peer != [32]byte{}
}

// NoteKeys records the key with which a handshake begins, and whether it asks for the
// session's peer where it would have accepted others too.
func (a *Attempt) NoteKeys(own crypto.PrivateKey, askedFor bool) {
	if a != nil {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.ownKey, a.askedFor = own, a.askedFor || askedFor
	}
}

// NotedKeys returns what NoteKeys has recorded.
func (a *Attempt) NotedKeys() (own crypto.PrivateKey, askedFor bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.ownKey, a.askedFor
}
