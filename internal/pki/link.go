package pki

import (
	"slices"
	"time"
)

// A Link is what certificates say about one handshake. The zero value fits one between bare keys.
type Link struct {
	Peer     *Peer     // nil unless the peer was accepted for its certificate
	Name     string    // the one of its names that matched
	Patterns []string  // those that it was matched against
	OwnEnd   time.Time // of the chain that this end has shown; zero if there is none
}

// PeerEnd returns when the peer's certificate ends, or zero if it has none.
func (l Link) PeerEnd() time.Time {
	if l.Peer == nil {
		return time.Time{}
	}
	return l.Peer.End
}

// Expired returns the error with which a session ends at PeerEnd.
func (l Link) Expired() error { return expired(quote(l.Name), l.Peer.End, time.Now(), nil) }

// Continues reports whether l may take over from a link whose Name was name: the peer must
// still have that name, and be accepted for it. A session of a bare key stays one.
func (l Link) Continues(name string) bool {
	if l.Peer == nil {
		return name == ""
	}
	return slices.Contains(l.Peer.Names, name) && Allows(l.Patterns, name)
}

// NextEnd returns the first end of either certificate, or zero. It leaves out one of ours that
// has passed: the peer has accepted us all the same, for our key.
func (l Link) NextEnd() time.Time {
	end := l.PeerEnd()
	if l.OwnEnd.After(time.Now()) && (end.IsZero() || l.OwnEnd.Before(end)) {
		return l.OwnEnd
	}
	return end
}

// leastRenewal ends the halving of RenewAt.
const leastRenewal = 500 * time.Millisecond

// RenewAt returns when a client should next make a new link, in the hope of renewed
// certificates, or zero for never. That is halfway from now to the first end, so the attempts
// come closer together as it nears: nobody knows when a certificate will be renewed.
func (l Link) RenewAt() time.Time {
	if half := time.Until(l.NextEnd()) / 2; half >= leastRenewal {
		return time.Now().Add(half)
	}
	return time.Time{}
}

// A Holder is whom a limit counts against: a certificate's name, since its holder can make any
// number of keys, or else a key.
type Holder struct {
	name string
	key  [32]byte
}

// Holder returns that of l's peer, which has key.
func (l Link) Holder(key [32]byte) Holder {
	if l.Peer != nil {
		return Holder{name: l.Name}
	}
	return Holder{key: key}
}

// A Handle leads Of to the Link of the handshake.Result or channel.ConnectionState that embeds it.
// It adds no public name to either, and keeps them comparable.
type Handle struct{ link *Link }

// NewHandle returns a Handle to l.
func NewHandle(l Link) Handle {
	if l.Peer == nil && l.OwnEnd.IsZero() {
		return Handle{}
	}
	link := l // so that only this path allocates
	return Handle{&link}
}

func (h Handle) held() *Link { return h.link }

// Of returns the Link of a handshake.Result or a channel.ConnectionState.
func Of[T interface{ held() *Link }](state T) Link {
	if l := state.held(); l != nil {
		return *l
	}
	return Link{}
}

// An Ask is embedded in a handshake.Config. It has a client ask for one server key, as a resumed
// session must, and still judge that server by its certificate.
type Ask struct{ key *[32]byte }

func (a *Ask) asked() *Ask { return a }

type asker interface{ asked() *Ask }

// AskFor sets the key that cfg asks for.
func AskFor(cfg asker, key [32]byte) { cfg.asked().key = &key }

// AskedFor returns the key that cfg asks for, or nil.
func AskedFor(cfg asker) *[32]byte { return cfg.asked().key }
