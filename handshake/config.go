package handshake

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/keyaknet/keyaknet/identity"
	"github.com/keyaknet/keyaknet/internal/pki"
	"github.com/keyaknet/keyaknet/keyak"
)

// Config describes one end of a handshake. The fields mean what they mean in
// channel.Config.
type Config struct {
	Key        *PrivateKey           // nil on a client: a throw-away key
	OldKeys    []*PrivateKey         // server keys that clients may still name
	Peers      []PublicKey           // who is accepted
	VerifyPeer func(PublicKey) error // asked about keys that are not in Peers
	PSK        []byte                // empty, or 32 bytes
	Instances  []keyak.Instance      // best first; empty means keyak.Fastest
	NextProtos []string              // application protocols, best first

	Certificate *identity.Certificate // with one, Key may be nil
	Authority   *identity.Authority   // judges the peer's certificate
	PeerNames   []string              // the names that it may have

	ask //nolint:unused // package pki calls its method
}

// CheckServer reports why c cannot be used by a server, if it cannot.
func (c *Config) CheckServer() error {
	if c.Key == nil && c.Certificate == nil {
		return errors.New("keyaknet: a server needs Config.Key or Config.Certificate; make a key with GenerateKey")
	}
	return c.CheckClient()
}

// CheckClient reports why c cannot be used by a client, if it cannot.
func (c *Config) CheckClient() error {
	unset := func(k *PrivateKey) bool { return k == nil || k.key == nil }
	switch {
	case c.Authority == nil && len(c.PeerNames) > 0:
		return errors.New("keyaknet: Config.PeerNames would be ignored; set the Authority or PeerList that vouches for them")
	case len(c.Peers) == 0 && c.VerifyPeer == nil && c.Authority == nil:
		return errors.New("keyaknet: the config accepts nobody; set Peers, or Authority and PeerNames, or VerifyPeer (channel.AnyPeer accepts everybody)")
	case len(c.Peers) == 0 && c.VerifyPeer == nil && len(c.PeerNames) == 0:
		return errors.New(`keyaknet: the config accepts nobody; beside Authority, set PeerNames ("*" accepts every name)`)
	case c.Certificate != nil && c.certificate().IsZero(), c.Authority != nil && c.authority().IsZero():
		return errors.New("keyaknet: the config holds an empty Certificate or Authority; get one from a function of package identity")
	case slices.Contains(c.Peers, PublicKey{}):
		return errors.New("keyaknet: Config.Peers holds the zero key; fill it from ParsePublicKey or PrivateKey.Public")
	case c.Key != nil && unset(c.Key), slices.ContainsFunc(c.OldKeys, unset):
		return errors.New("keyaknet: the config holds an empty private key; get one from GenerateKey or LoadPrivateKey")
	case len(c.PSK) != 0 && len(c.PSK) != keySize:
		return fmt.Errorf("keyaknet: Config.PSK has %d bytes; it must be %d random bytes", len(c.PSK), keySize)
	case len(c.NextProtos) > maxProtocols:
		return fmt.Errorf("keyaknet: Config.NextProtos has %d names; the limit is %d", len(c.NextProtos), maxProtocols)
	}
	for i, in := range c.Instances {
		if instanceID(in) == 0 {
			return fmt.Errorf("keyaknet: Config.Instances holds %v; only the five named instances can be negotiated", in)
		}
		if slices.Index(c.Instances, in) != i {
			return fmt.Errorf("keyaknet: Config.Instances holds %v twice", in)
		}
	}
	if err := pki.CheckPatterns(c.PeerNames); err != nil {
		return fmt.Errorf("keyaknet: Config.PeerNames: %w", err)
	}
	for _, name := range c.NextProtos {
		if len(name) == 0 || len(name) > maxProtocolName {
			return fmt.Errorf("keyaknet: a name in Config.NextProtos has %d bytes; it must have 1 to %d", len(name), maxProtocolName)
		}
	}
	return nil
}

func (c *Config) instances() []keyak.Instance {
	if len(c.Instances) > 0 {
		return c.Instances
	}
	return keyak.Fastest()
}

// ownKey returns Key, or else the certificate's, or else a new one.
func (c *Config) ownKey() (*PrivateKey, error) {
	switch {
	case c.Key != nil:
		return c.Key, nil
	case c.Certificate != nil:
		return pki.KeyOf(c.certificate(), GenerateKey)
	}
	return GenerateKey()
}

// serverKey returns the one key that a client's server can have, or nil.
func (c *Config) serverKey() []byte {
	if key := pki.AskedFor(c); key != nil {
		return key[:]
	}
	if len(c.Peers) == 1 && c.VerifyPeer == nil && c.Authority == nil {
		return c.Peers[0][:]
	}
	return nil
}

// askVerifyPeer returns an *UntrustedPeerError unless VerifyPeer accepts peer.
func (c *Config) askVerifyPeer(peer PublicKey) error {
	if c.VerifyPeer == nil {
		return &UntrustedPeerError{Key: peer}
	}
	err := c.VerifyPeer(peer)
	if err == nil {
		return nil
	}
	if errors.Is(err, io.EOF) { // from a prompt, say; Read must not pass it on
		err = errors.New(err.Error())
	}
	return &UntrustedPeerError{Key: peer, Err: err}
}
