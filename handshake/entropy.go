package handshake

import "crypto/mlkem"

// entropy is every random choice that a handshake makes. Tests fix them to
// reproduce the recorded conversations.
type entropy struct {
	ephemeral   func() (*PrivateKey, error)
	kemKey      func() (*mlkem.DecapsulationKey768, error)
	encapsulate func(*mlkem.EncapsulationKey768) (secret, ciphertext []byte)
}

var systemEntropy = entropy{
	ephemeral:   GenerateKey,
	kemKey:      mlkem.GenerateKey768,
	encapsulate: (*mlkem.EncapsulationKey768).Encapsulate,
}
