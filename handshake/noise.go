package handshake

import (
	"crypto/ecdh"
	"io"

	"github.com/flynn/noise"
)

// A pattern is the preamble's name for a Noise handshake.
type pattern byte

const (
	patternIK pattern = iota + 1
	patternXX
	patternIKpsk2
	patternXXpsk3
)

func (p pattern) valid() bool  { return patternIK <= p && p <= patternXXpsk3 }
func (p pattern) isIK() bool   { return p == patternIK || p == patternIKpsk2 }
func (p pattern) hasPSK() bool { return p == patternIKpsk2 || p == patternXXpsk3 }

func (p pattern) String() string {
	return [...]string{"IK", "XX", "IKpsk2", "XXpsk3"}[p-1]
}

// clientPattern picks IK when only one server key can be right.
func clientPattern(cfg *Config) pattern {
	p := patternXX
	if len(cfg.Peers) == 1 && cfg.VerifyPeer == nil {
		p = patternIK
	}
	if len(cfg.PSK) > 0 {
		p += patternIKpsk2 - patternIK
	}
	return p
}

// An exchange is one run of a Noise pattern. It is useless after any error.
type exchange struct {
	state *noise.HandshakeState
	split [2]*noise.CipherState // client to server, then the reverse; set by the last message
}

func newExchange(p pattern, self role, key *PrivateKey, cfg *Config, random entropy) (*exchange, error) {
	config := noise.Config{
		CipherSuite: noise.NewCipherSuite(
			&curve{static: key.key, random: random}, noise.CipherChaChaPoly, noise.HashSHA256),
		Pattern:       noise.HandshakeXX,
		Initiator:     self == client,
		Prologue:      preamble(p),
		StaticKeypair: noise.DHKey{Private: []byte{staticHandle}, Public: key.key.PublicKey().Bytes()},
	}
	if p.isIK() {
		config.Pattern = noise.HandshakeIK
		if self == client {
			config.PeerStatic = cfg.Peers[0][:]
		}
	}
	// The placement alone would turn PSK mode on, with an empty key.
	if p.hasPSK() {
		config.PresharedKey = cfg.PSK
		config.PresharedKeyPlacement = len(config.Pattern.Messages)
	}
	state, err := noise.NewHandshakeState(config)
	return &exchange{state: state}, err
}

func (x *exchange) write(p payload) (message []byte, err error) {
	message, x.split[0], x.split[1], err = x.state.WriteMessage(nil, p.marshal())
	return message, err
}

// read returns errPayload if the message is authentic and its payload is not
// well formed.
func (x *exchange) read(message []byte) (p payload, err error) {
	var plain []byte
	if plain, x.split[0], x.split[1], err = x.state.ReadMessage(nil, message); err != nil {
		return payload{}, err
	}
	return parsePayload(plain)
}

// peer is valid once the message that carries the peer's key has been read.
func (x *exchange) peer() PublicKey {
	return PublicKey(x.state.PeerStatic())
}

// curve is Noise's "25519" on parsed keys. The library's own takes raw scalars
// and derives an unused public key from each, which doubles the work. Here the
// library gets a handle in place of each private key and passes it back to DH.
type curve struct {
	static, ephemeral *ecdh.PrivateKey
	random            entropy
}

const (
	staticHandle = iota
	ephemeralHandle
)

func (c *curve) GenerateKeypair(io.Reader) (noise.DHKey, error) {
	key, err := c.random.ephemeral()
	if err != nil {
		return noise.DHKey{}, err
	}
	c.ephemeral = key.key
	return noise.DHKey{Private: []byte{ephemeralHandle}, Public: key.key.PublicKey().Bytes()}, nil
}

// DH fails on a point of low order.
func (c *curve) DH(handle, public []byte) ([]byte, error) {
	remote, err := ecdh.X25519().NewPublicKey(public)
	if err != nil {
		return nil, err
	}
	if handle[0] == staticHandle {
		return c.static.ECDH(remote)
	}
	return c.ephemeral.ECDH(remote)
}

func (*curve) DHLen() int     { return keySize }
func (*curve) DHName() string { return "25519" }
