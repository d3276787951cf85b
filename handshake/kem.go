package handshake

import "github.com/cloudflare/circl/kem/mlkem/mlkem768"

// This is ML-KEM-768 from CIRCL, which on amd64 takes two fifths of the time of
// crypto/mlkem. The tests use that one as its peer.

// A kemKey is a client's key for one handshake.
type kemKey struct {
	public  []byte
	private *mlkem768.PrivateKey
}

func newKEMKey(seed []byte) kemKey {
	public, private := mlkem768.NewKeyFromSeed(seed)
	key := kemKey{make([]byte, mlkem768.PublicKeySize), private}
	public.Pack(key.public)
	return key
}

// decapsulate fails only on a wrong length. A wrong ciphertext gives a wrong secret.
func (k kemKey) decapsulate(ciphertext []byte) (secret []byte, ok bool) {
	if len(ciphertext) != mlkem768.CiphertextSize {
		return nil, false
	}
	secret = make([]byte, mlkem768.SharedKeySize)
	k.private.DecapsulateTo(secret, ciphertext)
	return secret, true
}

// parseKEMKey makes the checks of FIPS 203, section 7.2.
func parseKEMKey(public []byte) (key *mlkem768.PublicKey, ok bool) {
	key = new(mlkem768.PublicKey)
	return key, key.Unpack(public) == nil
}

func encapsulate(key *mlkem768.PublicKey, seed []byte) (secret, ciphertext []byte) {
	secret, ciphertext = make([]byte, mlkem768.SharedKeySize), make([]byte, mlkem768.CiphertextSize)
	key.EncapsulateTo(ciphertext, secret, seed)
	return secret, ciphertext
}
