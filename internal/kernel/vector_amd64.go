//go:build !purego

package kernel

import "golang.org/x/sys/cpu"

// The AVX-512 kernels use AVX2 instructions too.
var (
	hasAVX2   = cpu.X86.HasAVX && cpu.X86.HasAVX2
	hasAVX512 = hasAVX2 && cpu.X86.HasAVX512 && cpu.X86.HasAVX512F && cpu.X86.HasAVX512VL
	hasBMI    = cpu.X86.HasBMI1 && cpu.X86.HasBMI2
)

func present(k Kernel) bool {
	switch k {
	case BMI800, BMI1600:
		return hasBMI
	case AVX2x2, AVX2x4:
		return hasAVX2
	default:
		return k.isAVX512() && hasAVX512
	}
}

func pays(Kernel) bool { return true }

// The dispatch is by switch, since a call through a function value would move
// the caller's buffers to the heap. To it, a scalar kernel is a vector of one.

// permuteVector applies a round for each constant to one group of pistons.
func permuteVector(k Kernel, state *byte, rc []uint64) {
	switch k {
	case AVX512x8:
		permuteAVX512x8(state, rc)
	case AVX512x4:
		permuteAVX512x4(state, rc)
	case AVX512x2:
		permuteAVX512x2(state, rc)
	case AVX512x1:
		permuteAVX512x1(state, rc)
	case AVX2x2:
		permuteAVX2x2(state, rc)
	case BMI1600:
		permuteBMI1600(state, rc)
	case BMI800:
		permuteBMI800(state, rc)
	default:
		permuteAVX2x4(state, rc)
	}
}

// blocksVector runs one group of pistons through its fragments of n ≥ 1 blocks,
// which lie stride bytes apart.
func blocksVector(k Kernel, state *byte, rc []uint64, op operation, out, in *byte, n, stride int) {
	switch k {
	case AVX512x8:
		blocksAVX512x8(state, rc, op, out, in, n, stride)
	case AVX512x4:
		blocksAVX512x4(state, rc, op, out, in, n, stride)
	case AVX512x2:
		blocksAVX512x2(state, rc, op, out, in, n, stride)
	case AVX512x1:
		blocksAVX512x1(state, rc, op, out, in, n, stride)
	case AVX2x2:
		blocksAVX2x2(state, rc, op, out, in, n, stride)
	case BMI1600:
		blocksBMI1600(state, rc, op, out, in, n, stride)
	case BMI800:
		blocksBMI800(state, rc, op, out, in, n, stride)
	default:
		blocksAVX2x4(state, rc, op, out, in, n, stride)
	}
}

// knotVector is State.Knot for one group of pistons.
func knotVector(k Kernel, state *byte, rc []uint64, eom uint64) {
	switch k {
	case AVX512x8:
		knotAVX512x8(state, rc, eom)
	case AVX512x4:
		knotAVX512x4(state, rc, eom)
	case AVX512x2:
		knotAVX512x2(state, rc, eom)
	case AVX2x4:
		knotAVX2x4(state, rc, eom)
	case AVX2x2:
		knotAVX2x2(state, rc, eom)
	case BMI1600:
		knotBMI1600(state, rc, eom)
	case BMI800:
		knotBMI800(state, rc, eom)
	default:
		knotAVX512x1(state, rc, eom)
	}
}

//go:noescape
func permuteAVX512x1(state *byte, rc []uint64)

//go:noescape
func blocksAVX512x1(state *byte, rc []uint64, op operation, out, in *byte, n, stride int)

//go:noescape
func knotAVX512x1(state *byte, rc []uint64, eom uint64)

//go:noescape
func permuteAVX512x2(state *byte, rc []uint64)

//go:noescape
func blocksAVX512x2(state *byte, rc []uint64, op operation, out, in *byte, n, stride int)

//go:noescape
func knotAVX512x2(state *byte, rc []uint64, eom uint64)

//go:noescape
func permuteAVX512x4(state *byte, rc []uint64)

//go:noescape
func blocksAVX512x4(state *byte, rc []uint64, op operation, out, in *byte, n, stride int)

//go:noescape
func knotAVX512x4(state *byte, rc []uint64, eom uint64)

//go:noescape
func permuteAVX512x8(state *byte, rc []uint64)

//go:noescape
func blocksAVX512x8(state *byte, rc []uint64, op operation, out, in *byte, n, stride int)

//go:noescape
func knotAVX512x8(state *byte, rc []uint64, eom uint64)

//go:noescape
func permuteAVX2x4(state *byte, rc []uint64)

//go:noescape
func blocksAVX2x4(state *byte, rc []uint64, op operation, out, in *byte, n, stride int)

//go:noescape
func knotAVX2x4(state *byte, rc []uint64, eom uint64)

//go:noescape
func permuteAVX2x2(state *byte, rc []uint64)

//go:noescape
func blocksAVX2x2(state *byte, rc []uint64, op operation, out, in *byte, n, stride int)

//go:noescape
func knotAVX2x2(state *byte, rc []uint64, eom uint64)

//go:noescape
func permuteBMI1600(state *byte, rc []uint64)

//go:noescape
func blocksBMI1600(state *byte, rc []uint64, op operation, out, in *byte, n, stride int)

//go:noescape
func knotBMI1600(state *byte, rc []uint64, eom uint64)

//go:noescape
func permuteBMI800(state *byte, rc []uint64)

//go:noescape
func blocksBMI800(state *byte, rc []uint64, op operation, out, in *byte, n, stride int)

//go:noescape
func knotBMI800(state *byte, rc []uint64, eom uint64)
