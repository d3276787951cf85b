//go:build purego || !(amd64 || arm64)

package kernel

func present(Kernel) bool { return false }

func pays(Kernel) bool { return false }

// With no kernel present, NewState lets nothing reach the functions below.
const noVector = "kernel: no assembly in this build"

func permuteVector(Kernel, *byte, []uint64) { panic(noVector) }

func blocksVector(Kernel, *byte, []uint64, operation, *byte, *byte, int, int) { panic(noVector) }

func knotVector(Kernel, *byte, []uint64, uint64) { panic(noVector) }
