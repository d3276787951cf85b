package permutation_test

import (
	"fmt"
	"log"

	"github.com/keyaknet/keyaknet/permutation"
)

func ExampleKeccakF() {
	f, err := permutation.KeccakF(1600)
	if err != nil {
		log.Fatal(err)
	}
	state := make([]byte, f.Size())
	f.Apply(state)
	fmt.Printf("%v: first lane %x\n", f, state[:8])
	// Output: Keccak-p[1600,24]: first lane e7dde140798f25f1
}
