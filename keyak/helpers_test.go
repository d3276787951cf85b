package keyak

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/kerneltest"
)

var (
	testKey   = []byte("thirty-two bytes make a good key")[:16]
	testNonce = []byte("used once")
)

// unnamed are instances that reach the corners of the parameter space.
var unnamed = []Instance{
	must(NewInstance(Params{Width: 400, Rounds: 4, Pistons: 3, Capacity: 128, TagBits: 72})),
	must(NewInstance(Params{Width: 800, Rounds: 3, Pistons: 1, Capacity: 256, TagBits: 544})), // the tag fills Rs
	must(NewInstance(Params{Width: 1600, Rounds: 5, Pistons: 9, Capacity: 768, TagBits: 136})),
	must(NewInstance(Params{Width: 1600, Rounds: 12, Pistons: 8, Capacity: 120, TagBits: 1472})),
	// These have the rates of the named ones, and so reach the bulk loops.
	must(NewInstance(Params{Width: 1600, Rounds: 8, Pistons: 6, Capacity: 200, TagBits: 104})),
	must(NewInstance(Params{Width: 1600, Rounds: 4, Pistons: 4, Capacity: 256, TagBits: 1344})),
	must(NewInstance(Params{Width: 1600, Rounds: 6, Pistons: 2, Capacity: 256, TagBits: 64})),
	must(NewInstance(Params{Width: 800, Rounds: 2, Pistons: 1, Capacity: 256, TagBits: 544})),
	must(NewInstance(Params{Width: 800, Rounds: 6, Pistons: 3, Capacity: 232, TagBits: 104})),
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func errOf[T any](_ T, err error) error { return err }

// onKernels runs f as a subtest on every kernel that can run the instance here.
func onKernels(t *testing.T, in Instance, f func(*testing.T)) {
	t.Helper()
	kerneltest.Each(t, in.String(), in.Params().shape(), f)
}

// everywhere runs f for the named and unnamed instances, on all their kernels.
func everywhere(t *testing.T, f func(*testing.T, Instance)) {
	t.Helper()
	for _, in := range slices.Concat(named[:], unnamed) {
		onKernels(t, in, func(t *testing.T) { f(t, in) })
	}
}

func newSession(in Instance, opts ...Option) *Session {
	return must(NewSession(in, testKey, testNonce, opts...))
}

// blockSize returns the plaintext that one block of the instance holds.
func blockSize(in Instance) int { return in.Params().Pistons * in.Params().sizes().squeeze }

// A random is a seeded source of test data.
type random struct {
	*rand.Rand
	stream *rand.ChaCha8
}

func newRandom(seed byte) random {
	stream := rand.NewChaCha8([32]byte{seed})
	return random{rand.New(stream), stream}
}

// bytes returns n random bytes at a random alignment.
func (r random) bytes(n int) []byte {
	skew := r.IntN(64)
	b := make([]byte, skew+n)[skew:]
	_, _ = r.stream.Read(b)
	return b
}
