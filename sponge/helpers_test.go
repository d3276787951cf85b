package sponge

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/keyaknet/keyaknet/internal/kernel"
	"github.com/keyaknet/keyaknet/internal/testkit/kerneltest"
	"github.com/keyaknet/keyaknet/permutation"
)

var f1600 = must(permutation.KeccakF(1600))

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func onKernels(t *testing.T, f permutation.Permutation, rate int, test func(*testing.T)) {
	t.Helper()
	kerneltest.Each(t, fmt.Sprint(f, rate), kernel.Shape{Width: f.Width(), Rounds: f.Rounds(), Pistons: 1}, test)
}

// everywhere runs test at every width, with rates that are and are not whole
// lanes, on every kernel. Each capacity has room for a key.
func everywhere(t *testing.T, test func(t *testing.T, f permutation.Permutation, rate int)) {
	t.Helper()
	for _, c := range [][3]int{{200, 18, 8}, {200, 18, 40}, {400, 20, 240}, {800, 12, 536}, {1600, 12, 1344}, {1600, 5, 1000}} {
		f := must(permutation.KeccakP(c[0], c[1]))
		onKernels(t, f, c[2], func(t *testing.T) { test(t, f, c[2]) })
	}
}

// noise returns n bytes that depend only on n and the seed.
func noise(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed, byte(n), byte(n >> 8)}).Read(b)
	return b
}

func digest(s *Sponge, message []byte, n int) []byte {
	out := make([]byte, n)
	must(s.Write(message))
	must(s.Read(out))
	return out
}

// The functions below state the definitions, on whole strings.

// pad returns the message, its suffix, and pad10*1 to a multiple of block bytes.
// Without lastBit the padding is pad10*.
func pad(message []byte, suffix Suffix, block int, lastBit bool) []byte {
	p := slices.Concat(message, []byte{byte(suffix)})
	if lastBit && suffix >= 0x80 {
		p = append(p, 0)
	}
	for len(p)%block != 0 {
		p = append(p, 0)
	}
	if lastBit {
		p[len(p)-1] |= 0x80
	}
	return p
}

func xorInto(state, x []byte) {
	for i := range x {
		state[i] ^= x[i]
	}
}

// define absorbs padded into state by blocks, and squeezes n bytes by rate.
func define(f func([]byte), state, padded []byte, block, rate, n int) []byte {
	for ; len(padded) > 0; padded = padded[block:] {
		xorInto(state, padded[:block])
		f(state)
	}
	var out []byte
	for out = append(out, state[:rate]...); len(out) < n; out = append(out, state[:rate]...) {
		f(state)
	}
	return out[:n]
}

// zerosThen returns a state of f that ends in key.
func zerosThen(f permutation.Permutation, key []byte) []byte {
	return append(make([]byte, f.Size()-len(key)), key...)
}
