package handshake

import (
	"bytes"
	"crypto/mlkem"
	"crypto/mlkem/mlkemtest"
	"errors"
	"testing"

	"github.com/cloudflare/circl/kem/mlkem/mlkem768"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestKEMAgreesWithGosOwn(t *testing.T) {
	for i := range byte(100) {
		keySeed, seed := testnet.Data(i, mlkem.SeedSize), testnet.Data(100+i, 32)
		ours, theirs := newKEMKey(keySeed), testnet.Must(mlkem.NewDecapsulationKey768(keySeed))
		wantSecret, wantCiphertext, err := mlkemtest.Encapsulate768(theirs.EncapsulationKey(), seed)
		check(t, err)
		public, ok := parseKEMKey(ours.public)
		secret, ciphertext := encapsulate(public, seed)
		if !ok || !bytes.Equal(ours.public, theirs.EncapsulationKey().Bytes()) ||
			!bytes.Equal(secret, wantSecret) || !bytes.Equal(ciphertext, wantCiphertext) {
			t.Fatalf("seed %d: the keys or the encapsulations differ", i)
		}
		for _, c := range [][]byte{ciphertext, testnet.Data(i, len(ciphertext)), ciphertext[1:], append(ciphertext, 0), nil} {
			want, err := theirs.Decapsulate(c)
			if got, ok := ours.decapsulate(c); ok != (err == nil) || !bytes.Equal(got, want) {
				t.Fatalf("seed %d: the decapsulations of %d bytes differ", i, len(c))
			}
		}
		changed := bytes.Clone(ours.public)
		copy(changed[11*int(i):], seed[:2]) // a coefficient may now exceed the modulus
		for _, key := range [][]byte{changed, ours.public[1:], append(changed, 0), nil} {
			_, err := mlkem.NewEncapsulationKey768(key)
			if _, ok := parseKEMKey(key); ok != (err == nil) {
				t.Fatalf("seed %d: accepted a key: %t; crypto/mlkem: %v", i, ok, err)
			}
		}
	}
}

func TestAKEMCiphertextOfTheWrongLengthIsRefused(t *testing.T) {
	forEachPattern(t, func(t *testing.T, _ pattern, c, s *end) {
		honest := s.random.encapsulate
		s.random.encapsulate = func(key *mlkem768.PublicKey) (secret, ciphertext []byte) {
			secret, ciphertext = honest(key)
			return secret, ciphertext[1:]
		}
		if _ = shake(c, s); !errors.Is(c.err, ErrProtocol) || s.err == nil {
			t.Errorf("client: %v\nserver: %v", c.err, s.err)
		}
	})
}

func TestSystemEntropyNeverRepeats(t *testing.T) {
	first, second := systemEntropy.kemKey(), systemEntropy.kemKey()
	public, _ := parseKEMKey(first.public)
	one, _ := systemEntropy.encapsulate(public)
	other, _ := systemEntropy.encapsulate(public)
	if bytes.Equal(first.public, second.public) || bytes.Equal(one, other) {
		t.Error("a key or a secret came twice")
	}
}
