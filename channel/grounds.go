package channel

import (
	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/handshake"
	"github.com/keyaknet/keyaknet/internal/pki"
	"github.com/keyaknet/keyaknet/internal/rawsock"
)

// grounds are why a peer was accepted, where that can be withdrawn: its place in a PeerList,
// or its certificate. With neither, they are zero.
type grounds struct {
	list     *PeerList
	patterns []string // that narrow list
	link     pki.Link
}

// groundsOf returns those of a finished handshake. listed says that PeerList was asked, and
// said yes. It goes before a certificate, though package handshake cannot ask it first.
func (c *Config) groundsOf(result *handshake.Result, listed bool) grounds {
	link := pki.Of(result)
	if link.Peer != nil && c.PeerList != nil {
		listed = c.PeerList.check(result.Peer, c.PeerNames) == nil
	}
	if listed {
		return grounds{c.PeerList, c.PeerNames, pki.Link{OwnEnd: link.OwnEnd}}
	}
	return grounds{link: link}
}

// watch has c cut when g no longer holds, until stop is called. It returns the peer's name, or
// an error if that has happened already.
func (g grounds) watch(key PublicKey, c *Conn) (name string, stop func(), err error) {
	switch {
	case g.list != nil:
		name, err = g.list.track(key, g.patterns, c)
		return name, func() { g.list.forget(key, c) }, err
	case g.link.Peer != nil:
		stop = g.link.Peer.Watch(func(err error) { c.fail(&UntrustedPeerError{Key: key, Err: err}) })
		return g.link.Name, stop, g.withdrawn(key)
	}
	return "", nil, nil
}

// withdrawn returns an *UntrustedPeerError if g no longer holds.
func (g grounds) withdrawn(key PublicKey) error {
	if g.list != nil {
		return removed(key, g.list.check(key, g.patterns))
	}
	if err := g.link.Peer.Revoked(); err != nil {
		return &UntrustedPeerError{Key: key, Err: err}
	}
	return nil
}

// Unlisted is for the other packages of this module. It returns the error that would
// have cut c, had c not ended first, if its peer has left the list that let it in, or its
// certificate has been revoked.
func (c *Conn) Unlisted(rawsock.Outermost) error {
	c.mu.Lock()
	g, key := c.grounds, c.state.Peer
	c.mu.Unlock()
	return g.withdrawn(key)
}

// logStaleFiles tells, once, of a change to c's certificate or authority that has not
// taken effect.
func (c *Config) logStaleFiles(log *zap.Logger) {
	if err := (*pki.Certificate)(c.Certificate).NewProblem(); err != nil {
		log.Warn("cannot use the new certificate; the last good one stays", zap.Error(err))
	}
	if err := (*pki.Authority)(c.Authority).NewProblem(); err != nil {
		log.Warn("cannot use the new roots or CRLs; the last good ones stay", zap.Error(err))
	}
}
