package handshake

import (
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/flynn/noise"

	"github.com/keyaknet/keyaknet/keyak"
)

// A role is also that end's sender ID.
type role byte

const (
	client role = 'C'
	server role = 'S'
)

func (r role) other() role { return client + server - r }

const (
	labelSUV      = "keyaknet v1 suv"
	labelExporter = "keyaknet v1 exporter"
	labelRefusal  = "keyaknet v1 refusal"
)

// secrets is everything that a finished exchange yields.
type secrets struct {
	suv      [32]byte
	exporter [32]byte
	refusal  [confirmationSize]byte // sent in place of a start tag
}

// derive mixes the two halves of the hybrid, so that the result is secret while
// either is. The handshake hash is public: as the salt, it binds the transcript.
func (s *secrets) derive(x *exchange, kemSecret []byte) error {
	k1, k2 := x.split[0].UnsafeKey(), x.split[1].UnsafeKey()
	material := slices.Concat(k1[:], k2[:], kemSecret)
	prk, err := hkdf.Extract(sha256.New, material, x.state.ChannelBinding())
	expand := func(dst []byte, label string) error {
		key, err := hkdf.Expand(sha256.New, prk, label, len(dst))
		copy(dst, key)
		clear(key)
		return err
	}
	err = errors.Join(err,
		expand(s.suv[:], labelSUV), expand(s.exporter[:], labelExporter), expand(s.refusal[:], labelRefusal))
	for _, spent := range [][]byte{k1[:], k2[:], kemSecret, material, prk} {
		clear(spent)
	}
	*x.split[0], *x.split[1] = noise.CipherState{}, noise.CipherState{}
	if err != nil {
		return fmt.Errorf("keyaknet: deriving keys: %w", err)
	}
	return nil
}

func (s *secrets) wipe() { *s = secrets{} }

// start begins the session in which sender wraps. The sender ID follows the
// shared key in the SUV: metadata does not reach the keystream of its own
// block, so there alone it would leave both directions the same first block.
func (s *secrets) start(in keyak.Instance, sender role, tag keyak.Option) (Direction, error) {
	session, err := keyak.NewSession(in, s.suv[:], []byte{byte(sender)}, keyak.WithForget(), tag)
	return Direction{Session: session, SenderID: byte(sender)}, err
}

// startSending begins our own direction and returns its start tag.
func (s *secrets) startSending(r *Result, self role) (tag []byte, err error) {
	if r.Send, err = s.start(r.Instance, self, keyak.WithStartTag()); err != nil {
		return nil, err
	}
	return r.Send.Session.StartTag(), nil
}

// startReceiving begins the peer's direction, if its confirmation is right.
func (s *secrets) startReceiving(r *Result, self role, confirmation []byte) (err error) {
	if r.Receive, err = s.start(r.Instance, self.other(), keyak.VerifyStartTag(confirmation)); err != nil {
		return because(ErrForged, "the peer's key confirmation is wrong")
	}
	return nil
}
