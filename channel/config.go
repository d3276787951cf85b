package channel

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/handshake"
	"github.com/keyaknet/keyaknet/identity"
	"github.com/keyaknet/keyaknet/internal/pki"
	"github.com/keyaknet/keyaknet/keyak"
)

const defaultHandshakeTimeout = 10 * time.Second

// A Config describes one end of a connection. It needs a way to accept a peer, and on a
// server a Key or a Certificate, or else GetConfig. Many connections may share one; once it
// is in use it must not change.
//
// A peer is accepted by the first of these that will: Peers, PeerList, Authority, VerifyPeer.
type Config struct {
	// Key is this end's identity. A client with neither this nor a Certificate is
	// anonymous: it shows a new random key on each connection.
	Key *PrivateKey

	// Certificate vouches for Key, to peers that have an Authority. With one, Key may be nil:
	// a key is then made, and kept in memory for as long as the Certificate is.
	Certificate *identity.Certificate

	// OldKeys are further keys that a server answers to, for clients that
	// accept one of them and no other key. They let a server change its Key
	// before its clients do.
	OldKeys []*PrivateKey

	// Peers are the keys that this end accepts. A client with exactly one, and
	// no PeerList, Authority or VerifyPeer, saves a round trip.
	Peers []PublicKey

	// PeerList holds further keys that this end accepts, and may change while it
	// is in use. Removing a key ends the connections that the list let in with it.
	PeerList *PeerList

	// Authority accepts a peer whose certificate it has issued to one of PeerNames. A
	// revocation ends the connections that it let in with that certificate.
	Authority *identity.Authority

	// PeerNames say who may be at the other end: DNS or URI names of a certificate, or
	// names in PeerList. Without any, Authority accepts nobody and PeerList all of its keys.
	//
	// A name matches as a whole. A * stands for one label or one path segment, as in
	// "*.example.com" or "spiffe://example.com/ns/prod/sa/*", and alone for any name.
	PeerNames []string

	// VerifyPeer is asked about a key that none of these accepts, and accepts it by
	// returning nil. It is no further check on the others. Its error stays on this side. It is called concurrently,
	// and before the handshake is over: the caller may yet turn out to be a
	// recording, so treat only a finished handshake as proof of presence.
	VerifyPeer func(PublicKey) error

	// PSK is an optional secret of 32 random bytes that both ends must share,
	// on top of their keys. Any stranger can test guesses at it offline, so never
	// make it from a password. All of a server's clients have it: change it when
	// one is removed.
	PSK []byte

	// Instances are the named Keyak instances that this end allows, best first.
	// The default is all five, in the order of [keyak.Fastest].
	Instances []keyak.Instance

	// NextProtos are up to 32 application protocols, best first. The server's
	// order decides. If both ends have some and share none, the handshake
	// fails; if either has none, none is negotiated.
	NextProtos []string

	// HandshakeTimeout limits a handshake. The default is 10 seconds.
	HandshakeTimeout time.Duration

	// Logger gets handshakes at debug level, and a listener's failed ones as
	// warnings. A listener logs each message at most five times a second.
	// It is also warned of certificate, root or CRL files that have changed and cannot be used.
	// Without a Logger nothing is logged.
	Logger *zap.Logger

	// GetConfig lets an end change keys and peers while it runs. If set, it is
	// called for each connection, and the fields from Key to NextProtos are taken
	// from its result. On a server they must be empty here. A nil result fails
	// that handshake.
	GetConfig func() *Config

	// MaxHandshakes caps the connections that a listener holds before Accept
	// returns them. The default is 1024. See [NewListener].
	MaxHandshakes int

	// HandshakeFailed, if set, is told of every handshake that fails on a
	// listener, in place of the Logger. It is called concurrently and at a rate
	// that strangers choose.
	HandshakeFailed func(remote net.Addr, err error)

	// HandshakeDone, if set, is told of every handshake that succeeds, at either
	// end, and of the time that it took. It is called concurrently, and the
	// connection waits for it.
	HandshakeDone func(remote net.Addr, state ConnectionState, took time.Duration)
}

// AnyPeer is a VerifyPeer that accepts everybody. On a server, it leaves
// authorisation to the application. On a client, it lets anyone on the path
// pose as the server, unless there is a PSK that they lack.
func AnyPeer(PublicKey) error { return nil }

// Clone returns a copy of c that can be changed, or nil if c is nil. The two share
// their PeerList, Certificate and Authority.
func (c *Config) Clone() *Config {
	if c == nil {
		return nil
	}
	clone := *c
	clone.OldKeys = slices.Clone(c.OldKeys)
	clone.Peers = slices.Clone(c.Peers)
	clone.PeerNames = slices.Clone(c.PeerNames)
	clone.PSK = slices.Clone(c.PSK)
	clone.Instances = slices.Clone(c.Instances)
	clone.NextProtos = slices.Clone(c.NextProtos)
	return &clone
}

// forHandshake returns the config of one handshake, which sets *listed if it is
// PeerList that accepts the peer.
func (c *Config) forHandshake(listed *bool) *handshake.Config {
	cfg := &handshake.Config{
		Key: c.Key, OldKeys: c.OldKeys, Peers: c.Peers, VerifyPeer: c.VerifyPeer,
		PSK: c.PSK, Instances: c.Instances, NextProtos: c.NextProtos,
		Certificate: c.Certificate, Authority: c.Authority, PeerNames: c.PeerNames,
	}
	if c.PeerList != nil && c.Authority == nil {
		cfg.PeerNames = nil // they narrow the list alone
	}
	if c.PeerList != nil {
		cfg.VerifyPeer = func(key PublicKey) error {
			err := c.PeerList.check(key, c.PeerNames)
			if *listed = err == nil; errors.Is(err, errNotListed) && c.VerifyPeer != nil {
				return c.VerifyPeer(key)
			}
			return err
		}
	}
	return cfg
}

func (c *Config) handshakeTimeout() time.Duration {
	return cmp.Or(c.HandshakeTimeout, defaultHandshakeTimeout)
}

// check finds a fault in c before any I/O.
func (c *Config) check(isClient bool) error {
	switch {
	case c == nil:
		return errNoConfig
	case c.HandshakeTimeout < 0 || c.MaxHandshakes < 0:
		return errors.New("keyaknet: Config.HandshakeTimeout and MaxHandshakes cannot be negative; use zero for the default")
	case c.GetConfig == nil && isClient:
		return cmp.Or(c.checkListNames(), c.forHandshake(nil).CheckClient())
	case c.GetConfig == nil:
		return cmp.Or(c.checkListNames(), c.forHandshake(nil).CheckServer())
	case isClient:
	case c.Key != nil || c.PeerList != nil || c.VerifyPeer != nil || c.Certificate != nil || c.Authority != nil ||
		len(c.OldKeys)+len(c.PeerNames)+len(c.Peers)+len(c.PSK)+len(c.Instances)+len(c.NextProtos) > 0:
		return errors.New("keyaknet: beside Config.GetConfig, the fields from Key to NextProtos would be ignored; set them in its result")
	}
	return nil // each result is checked by its handshake
}

// checkListNames checks the PeerNames that package handshake never sees.
func (c *Config) checkListNames() error {
	if c.Authority != nil {
		return nil
	}
	if err := pki.CheckPatterns(c.PeerNames); err != nil {
		return fmt.Errorf("keyaknet: Config.PeerNames: %w", err)
	}
	return nil
}

func (c *Config) logger() *zap.Logger {
	if c == nil || c.Logger == nil {
		return zap.NewNop()
	}
	return c.Logger
}
