//go:build !purego

package kernel

import (
	"runtime"

	"golang.org/x/sys/cpu"
)

func present(k Kernel) bool { return k == SHA3x2 && cpu.ARM64.HasSHA3 }

// pays follows Go's own crypto/sha3: other cores that have the SHA-3
// instructions run them on too few units to be known to beat plain code.
func pays(Kernel) bool { return runtime.GOOS == "darwin" }

func permuteVector(_ Kernel, state *byte, rc []uint64) { permuteSHA3x2(state, rc) }

func blocksVector(_ Kernel, state *byte, rc []uint64, op operation, out, in *byte, n, stride int) {
	blocksSHA3x2(state, rc, op, out, in, n, stride)
}

func knotVector(Kernel, *byte, []uint64, uint64) { panic("kernel: no knot in this kernel") }

//go:noescape
func permuteSHA3x2(state *byte, rc []uint64)

//go:noescape
func blocksSHA3x2(state *byte, rc []uint64, op operation, out, in *byte, n, stride int)
