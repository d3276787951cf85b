package keyak

import (
	"bytes"
	"crypto/cipher"
	"fmt"

	"github.com/keyaknet/keyaknet/internal/kernel"
)

// minNonceSize is long enough for random nonces never to collide.
const minNonceSize = 24

type aead struct {
	params    Params
	kernel    kernel.Kernel
	key       []byte
	nonceSize int
}

// NewAEAD returns Keyak in the form that was submitted to CAESAR: each message
// is a session of its own, with no start tag and no forgetting. The result is
// safe for concurrent use.
//
// The nonce has the designers' length, which fills the first block: 150 bytes,
// or 58 for River, and never under 24. Choose it at random; to send less, draw
// 24 bytes and leave the rest zero. See [NewSession] for the cost of a repeat.
//
// As with other AEADs, Seal and Open panic on a nonce of the wrong length, and
// on buffers that overlap in a way that [cipher.AEAD] forbids. Open fails with
// [ErrAuth].
func NewAEAD(in Instance, key []byte) (cipher.AEAD, error) {
	if err := in.checkKey(key); err != nil {
		return nil, err
	}
	const diversifier = 2 // Π and the piston's index follow the nonce
	p := in.Params()
	size := p.sizes()
	return &aead{
		params:    p,
		kernel:    in.kernel(),
		key:       bytes.Clone(key),
		nonceSize: max(size.absorb-size.keyPack-diversifier, minNonceSize),
	}, nil
}

func (a *aead) NonceSize() int { return a.nonceSize }

func (a *aead) Overhead() int { return a.params.TagBits / 8 }

func (a *aead) Seal(dst, nonce, plaintext, additionalData []byte) []byte {
	a.checkNonce(nonce)
	dst, out, err := extend(dst, len(plaintext)+a.Overhead(), plaintext, additionalData)
	if err != nil {
		panic(err)
	}
	a.run(out, nonce, plaintext, additionalData, false)
	return dst
}

func (a *aead) Open(dst, nonce, ciphertext, additionalData []byte) ([]byte, error) {
	a.checkNonce(nonce)
	if len(ciphertext) < a.Overhead() {
		return nil, ErrAuth
	}
	dst, out, err := extend(dst, len(ciphertext)-a.Overhead(), ciphertext, additionalData)
	if err != nil {
		panic(err)
	}
	if !a.run(out, nonce, ciphertext, additionalData, true) {
		return nil, ErrAuth
	}
	return dst, nil
}

// Format prints a fixed text for every verb, which keeps the key out of logs.
func (*aead) Format(f fmt.State, _ rune) { _, _ = f.Write([]byte("keyak.AEAD")) }

func (a *aead) checkNonce(nonce []byte) {
	if len(nonce) != a.nonceSize {
		panic(fmt.Sprintf("keyak: nonce of %d bytes: use NonceSize, %d", len(nonce), a.nonceSize))
	}
}

// run seals or opens one message with the state on the stack, which needs
// neither a lock nor an allocation.
func (a *aead) run(out, nonce, in, metadata []byte, unwrap bool) bool {
	var buf [8*maxStateSize + cacheLine]byte // enough for the named instances
	if a.params.shape().Size() > len(buf)-cacheLine {
		return a.runLarge(out, nonce, in, metadata, unwrap)
	}
	return a.runIn(buf[:], out, nonce, in, metadata, unwrap)
}

// runLarge keeps its large frame off the stacks of the named instances.
//
//go:noinline
func (a *aead) runLarge(out, nonce, in, metadata []byte, unwrap bool) bool {
	var buf [maxPistons*maxStateSize + cacheLine]byte
	return a.runIn(buf[:], out, nonce, in, metadata, unwrap)
}

func (a *aead) runIn(buf, out, nonce, in, metadata []byte, unwrap bool) bool {
	m := motorist{newEngine(a.params, a.kernel, aligned(buf)[:a.params.shape().Size()])}
	defer m.engine.state.Wipe() // without forgetting, the state can be run back to the key
	m.startEngine(a.key, nonce, nil, false)
	if unwrap {
		return m.open(out, in, metadata, false)
	}
	m.seal(out, in, metadata, false)
	return true
}
