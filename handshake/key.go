package handshake

import (
	"crypto/ecdh"
	"crypto/rand"
	"encoding/base64"
	"fmt"
)

// keySize is the length of a private, public or pre-shared key.
const keySize = 32

// A PrivateKey is the X25519 identity of one end. It is safe for concurrent
// use, and formatting or logging it does not show the secret.
type PrivateKey struct {
	key *ecdh.PrivateKey
}

// GenerateKey returns a new random key.
func GenerateKey() (*PrivateKey, error) {
	key, err := ecdh.X25519().GenerateKey(rand.Reader)
	if err != nil {
		return nil, fmt.Errorf("keyaknet: generating a key: %w", err)
	}
	return &PrivateKey{key}, nil
}

// Public returns the key by which peers know k.
func (k *PrivateKey) Public() PublicKey {
	return PublicKey(k.key.PublicKey().Bytes())
}

// Format prints the public half alone, whatever the verb.
func (k PrivateKey) Format(f fmt.State, _ rune) {
	if k.key == nil {
		_, _ = fmt.Fprint(f, "PrivateKey()")
		return
	}
	_, _ = fmt.Fprintf(f, "PrivateKey(public %s)", k.Public())
}

// A PublicKey names a peer. It is comparable, so it can be a map key.
type PublicKey [keySize]byte

// String returns the key in base64, as "wg pubkey" prints it.
func (k PublicKey) String() string {
	return base64.StdEncoding.EncodeToString(k[:])
}

// MarshalText returns the same text as String.
func (k PublicKey) MarshalText() ([]byte, error) {
	return []byte(k.String()), nil
}

// UnmarshalText accepts what [ParsePublicKey] accepts.
func (k *PublicKey) UnmarshalText(text []byte) error {
	parsed, err := ParsePublicKey(string(text))
	if err != nil {
		return err
	}
	*k = parsed
	return nil
}
