package kernel

import "sync/atomic"

// A Kernel is one implementation of the permutation.
type Kernel uint8

// The kernels, from the least to the most preferred. The number after an x is
// how many pistons one permutes at once; the scalar kernels have their width.
const (
	Go Kernel = iota
	BMI800
	BMI1600
	SHA3x2
	AVX2x2
	AVX512x1
	AVX512x2
	AVX2x4
	AVX512x4
	AVX512x8
)

var kernels = [...]struct {
	name   string
	ways   int
	width  int // the only one that it serves
	unroll int // the rounds must be a multiple of this
}{
	Go:       {name: "go", ways: 1}, // serves every shape
	BMI800:   {"bmi800", 1, 800, 2},
	BMI1600:  {"bmi1600", 1, 1600, 2},
	SHA3x2:   {"sha3x2", 2, 1600, 4},
	AVX2x2:   {"avx2x2", 2, 1600, 2},
	AVX512x1: {"avx512x1", 1, 1600, 4},
	AVX512x2: {"avx512x2", 2, 1600, 4},
	AVX2x4:   {"avx2x4", 4, 1600, 2},
	AVX512x4: {"avx512x4", 4, 1600, 4},
	AVX512x8: {"avx512x8", 8, 1600, 4},
}

func (k Kernel) String() string { return kernels[k].name }

// Ways returns the number of pistons that k permutes at once.
func (k Kernel) Ways() int { return kernels[k].ways }

// A Shape is a number of parallel Keccak-p[Width, Rounds] states.
type Shape struct {
	Width, Rounds, Pistons int
}

// Size returns the number of bytes that hold a state of this shape.
func (s Shape) Size() int { return (s.Width + 7) / 8 * s.Pistons }

// runs reports whether this machine can run k for the shape.
func (k Kernel) runs(s Shape) bool {
	return k == Go || present(k) && s.Width == kernels[k].width &&
		s.Pistons > 0 && s.Pistons&(k.Ways()-1) == 0 &&
		s.Rounds > 0 && s.Rounds <= period && s.Rounds%kernels[k].unroll == 0
}

// Available returns the kernels that this machine can run for the shape, the
// most preferred first. The last is always Go.
func Available(s Shape) []Kernel {
	var all []Kernel
	for k := AVX512x8; k != Go; k-- {
		// A narrower AVX-512 kernel is never chosen over one that also fits.
		if k.runs(s) && (!k.isAVX512() || len(all) == 0) {
			all = append(all, k)
		}
	}
	return append(all, Go)
}

func (k Kernel) isAVX512() bool {
	return k == AVX512x1 || k == AVX512x2 || k == AVX512x4 || k == AVX512x8
}

// Best returns the kernel to use for the shape: the first available one that
// is known to pay on this machine.
func Best(s Shape) Kernel {
	if k := forced.Load(); k != nil && k.runs(s) {
		return *k
	}
	k := AVX512x8
	for k != Go && (!k.runs(s) || !pays(k)) {
		k--
	}
	return k
}

var forced atomic.Pointer[Kernel]

// Force makes Best return k for every shape that k can run, until undo is
// called. It lets tests and benchmarks reach each kernel through the public API.
func Force(k Kernel) (undo func()) {
	old := forced.Swap(&k)
	return func() { forced.Store(old) }
}
