package handshake

import (
	"errors"
	"io"

	"github.com/cloudflare/circl/dh/x25519"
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
	if cfg.serverKey() != nil {
		p = patternIK
	}
	if len(cfg.PSK) > 0 {
		p += patternIKpsk2 - patternIK
	}
	return p
}

// An exchange is one run of a Noise pattern. It is useless after any error.
type exchange struct {
	curve  curve
	public PublicKey // our own
	state  *noise.HandshakeState
	split  [2]*noise.CipherState // client to server, then the reverse; set by the last message
}

func newExchange(p pattern, self role, key *PrivateKey, cfg *Config, random entropy) (*exchange, error) {
	scalar := key.key.Bytes()
	defer clear(scalar)
	x := &exchange{curve: curve{static: x25519.Key(scalar), random: random}, public: key.Public()}
	config := noise.Config{
		CipherSuite:   noise.NewCipherSuite(&x.curve, noise.CipherChaChaPoly, noise.HashSHA256),
		Pattern:       noise.HandshakeXX,
		Initiator:     self == client,
		Prologue:      preamble(p),
		StaticKeypair: noise.DHKey{Private: x.curve.static[:], Public: x.public[:]},
	}
	if p.isIK() {
		config.Pattern = noise.HandshakeIK
		if self == client {
			config.PeerStatic = cfg.serverKey()
		}
	}
	// The placement alone would turn PSK mode on, with an empty key.
	if p.hasPSK() {
		config.PresharedKey = cfg.PSK
		config.PresharedKeyPlacement = len(config.Pattern.Messages)
	}
	var err error
	x.state, err = noise.NewHandshakeState(config)
	return x, err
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

// wipe erases the copies of our private keys.
func (x *exchange) wipe() {
	if x != nil {
		x.curve.static, x.curve.ephemeral = x25519.Key{}, x25519.Key{}
	}
}

// curve is Noise's "25519" on CIRCL's X25519. The library's own derives an unused
// public key in every call, and takes nearly three times as long in all.
type curve struct {
	static, ephemeral x25519.Key // the library holds slices of these
	random            entropy
}

func (c *curve) GenerateKeypair(io.Reader) (noise.DHKey, error) {
	var public x25519.Key
	c.random.ephemeral(&c.ephemeral)
	x25519.KeyGen(&public, &c.ephemeral)
	return noise.DHKey{Private: c.ephemeral[:], Public: public[:]}, nil
}

// DH fails on a point of low order, whose result would be all zeros.
func (*curve) DH(private, public []byte) ([]byte, error) {
	var shared x25519.Key
	if len(public) != keySize || !x25519.Shared(&shared, (*x25519.Key)(private), (*x25519.Key)(public)) {
		return nil, errors.New("not a usable X25519 public key")
	}
	return shared[:], nil
}

func (*curve) DHLen() int     { return keySize }
func (*curve) DHName() string { return "25519" }
