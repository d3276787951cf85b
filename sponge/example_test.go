package sponge_test

import (
	"fmt"
	"io"
	"log"

	"github.com/keyaknet/keyaknet/permutation"
	"github.com/keyaknet/keyaknet/sponge"
)

// SHAKE128 is a sponge over Keccak-f[1600] with a capacity of 256 bits.
func ExampleNew() {
	f, err := permutation.KeccakF(1600)
	if err != nil {
		log.Fatal(err)
	}
	shake, err := sponge.New(f, 1600-256, sponge.SHAKE)
	if err != nil {
		log.Fatal(err)
	}
	if _, err := io.WriteString(shake, "abc"); err != nil {
		log.Fatal(err)
	}
	digest := make([]byte, 16)
	if _, err := shake.Read(digest); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%x\n", digest)
	// Output: 5881092dd818bf5cf8a3ddb793fbcba7
}

// The first output of a duplex is the sponge's: here, Keccak-256 of nothing.
func ExampleDuplex() {
	f, err := permutation.KeccakF(1600)
	if err != nil {
		log.Fatal(err)
	}
	d, err := sponge.NewDuplex(f, 1600-512)
	if err != nil {
		log.Fatal(err)
	}
	out := make([]byte, 16)
	if err := d.Duplexing(out, nil); err != nil { // a blank call
		log.Fatal(err)
	}
	fmt.Printf("%x\n", out)
	fmt.Println(d.Duplexing(nil, make([]byte, 136))) // a mute call, too long
	// Output:
	// c5d2460186f7233c927e7db2dcc703c0
	// sponge: input of 136 bytes: one call takes at most 135
}
