// Package kernel runs Keccak-p on the best code that the CPU has, for one
// state or for the parallel pistons of a Keyak instance.
//
// The vector kernels serve Lake, Sea, Ocean and Lunar Keyak, whose parameters
// they have built in. Plain Go serves every other shape, and every CPU.
// Files named *_gen* come from the generator in _asm.
package kernel

import "slices"

// A Kernel is one implementation of the permutation.
type Kernel uint8

// The kernels. The number is how many pistons one permutes at once.
const (
	Go Kernel = iota
	AVX512x1
	AVX512x2
	AVX512x4
	AVX512x8
	AVX2x4
	SHA3x2
)

var kernels = [...]struct {
	name string
	ways int
}{
	Go:       {"go", 1},
	AVX512x1: {"avx512x1", 1},
	AVX512x2: {"avx512x2", 2},
	AVX512x4: {"avx512x4", 4},
	AVX512x8: {"avx512x8", 8},
	AVX2x4:   {"avx2x4", 4},
	SHA3x2:   {"sha3x2", 2},
}

func (k Kernel) String() string { return kernels[k].name }

// Ways returns the number of pistons that k permutes at once.
func (k Kernel) Ways() int { return kernels[k].ways }

// A Shape is a number of parallel Keccak-p[Width, Rounds] states.
type Shape struct {
	Width, Rounds, Pistons int
}

// Words returns the number of uint64 that hold a state of this shape.
func (s Shape) Words() int { return Lanes * s.Pistons }

// Available returns the kernels that this machine can run for the shape,
// fastest first. The last is always Go.
func Available(s Shape) []Kernel {
	if s.Width != 1600 || s.Rounds != vectorRounds {
		return []Kernel{Go}
	}
	return append(vectorKernels(s.Pistons), Go)
}

// Best returns the kernel to use for the shape: the first available one that
// is known to pay on this machine.
func Best(s Shape) Kernel {
	all := Available(s)
	return all[slices.IndexFunc(all, pays)]
}
