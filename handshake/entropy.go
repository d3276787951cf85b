package handshake

import (
	"crypto/mlkem"
	"crypto/rand"

	"github.com/cloudflare/circl/dh/x25519"
)

// entropy is every random choice that a handshake makes. Tests fix them to
// reproduce the recorded conversations.
type entropy struct {
	ephemeral   func(*x25519.Key)
	kemKey      func() (*mlkem.DecapsulationKey768, error)
	encapsulate func(*mlkem.EncapsulationKey768) (secret, ciphertext []byte)
}

var systemEntropy = entropy{
	ephemeral:   func(key *x25519.Key) { rand.Read(key[:]) },
	kemKey:      mlkem.GenerateKey768,
	encapsulate: (*mlkem.EncapsulationKey768).Encapsulate,
}
