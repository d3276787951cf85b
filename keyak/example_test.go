package keyak_test

import (
	"crypto/rand"
	"errors"
	"fmt"
	"log"

	"github.com/keyaknet/keyaknet/keyak"
)

func random(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.Read(b) // never fails
	return b
}

// The start tag shows that both ends have the same key and nonce. After it, each
// tag covers every message so far, so a replay fails.
func ExampleSession() {
	key, nonce := random(32), random(24)
	sender, err := keyak.NewSession(keyak.Lake, key, nonce, keyak.WithStartTag())
	if err != nil {
		log.Fatal(err)
	}
	receiver, err := keyak.NewSession(keyak.Lake, key, nonce, keyak.VerifyStartTag(sender.StartTag()))
	if err != nil {
		log.Fatal(err)
	}

	header := []byte("to: accounts")
	cryptogram, err := sender.Wrap(nil, []byte("pay 10"), header)
	if err != nil {
		log.Fatal(err)
	}
	plaintext, err := receiver.Unwrap(nil, cryptogram, header)
	fmt.Println(string(plaintext), err)

	_, err = receiver.Unwrap(nil, cryptogram, header)
	fmt.Println("replay refused:", errors.Is(err, keyak.ErrAuth))
	// Output:
	// pay 10 <nil>
	// replay refused: true
}

func ExampleSession_Begin() {
	key, nonce := random(32), random(24)
	sender, err := keyak.NewSession(keyak.Lake, key, nonce)
	if err != nil {
		log.Fatal(err)
	}
	message, err := sender.Begin(nil)
	if err != nil {
		log.Fatal(err)
	}
	var cryptogram []byte
	for _, piece := range []string{"one message ", "in three ", "pieces"} {
		if cryptogram, err = message.Wrap(cryptogram, []byte(piece)); err != nil {
			log.Fatal(err)
		}
	}
	if cryptogram, err = message.End(cryptogram); err != nil {
		log.Fatal(err)
	}

	receiver, err := keyak.NewSession(keyak.Lake, key, nonce)
	if err != nil {
		log.Fatal(err)
	}
	plaintext, err := receiver.Unwrap(nil, cryptogram, nil)
	fmt.Println(string(plaintext), err)
	// Output: one message in three pieces <nil>
}

func ExampleNewAEAD() {
	aead, err := keyak.NewAEAD(keyak.Lake, random(32))
	if err != nil {
		log.Fatal(err)
	}
	nonce := random(aead.NonceSize())
	sealed := aead.Seal(nil, nonce, []byte("attack at dawn"), nil)
	plaintext, err := aead.Open(nil, nonce, sealed, nil)
	fmt.Println(string(plaintext), err)
	// Output: attack at dawn <nil>
}

func ExampleNewInstance() {
	fmt.Println(keyak.NewInstance(keyak.Params{Width: 1600, Rounds: 24, Pistons: 1, Capacity: 512, TagBits: 256}))
	fmt.Println(keyak.NewInstance(keyak.Params{Width: 1600, Rounds: 12, Pistons: 8, Capacity: 256, TagBits: 128}))
	// Output:
	// keyak[1600,24,1,512,256] <nil>
	// lunar <nil>
}
