// Package kernel runs Keccak-p on the best code that the CPU has, for one
// state or for the parallel pistons of a Keyak instance.
//
// The assembly kernels serve the 1600-bit width, but for one that serves 800.
// Beside the permutation they have loops for the bulk of a message and, on
// amd64, its knot. Plain Go serves every other shape, and every CPU.
//
// Files named *_gen* come from the generator in _asm. The purego build tag
// leaves out all assembly.
package kernel

//go:generate go run -C ../../_asm .
