package handshake

import (
	"crypto/rand"

	"github.com/cloudflare/circl/dh/x25519"
	"github.com/cloudflare/circl/kem/mlkem/mlkem768"
)

// entropy is every random choice that a handshake makes. Tests fix them to
// reproduce the recorded conversations.
type entropy struct {
	ephemeral   func(*x25519.Key)
	kemKey      func() kemKey
	encapsulate func(*mlkem768.PublicKey) (secret, ciphertext []byte)
}

var systemEntropy = entropy{
	ephemeral: func(key *x25519.Key) { rand.Read(key[:]) },
	kemKey: func() kemKey {
		var seed [mlkem768.KeySeedSize]byte
		rand.Read(seed[:])
		defer clear(seed[:])
		return newKEMKey(seed[:])
	},
	encapsulate: func(key *mlkem768.PublicKey) (secret, ciphertext []byte) {
		var seed [mlkem768.EncapsulationSeedSize]byte
		rand.Read(seed[:])
		defer clear(seed[:])
		return encapsulate(key, seed[:])
	},
}
