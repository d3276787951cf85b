package kernel

import (
	"encoding/binary"
	"unsafe"
)

// The loops in this file move bytes in and out of one piston, a word at a time.
// They take every partial block, so they check their bounds once and not at
// each word.

// Word is the number of a piston's bytes that are sure to lie side by side.
const Word = 8

// span returns the start of n ≥ 1 words of b that lie stride > 0 bytes apart.
func span(b []byte, n, stride int) unsafe.Pointer {
	_ = b[(n-1)*stride+Word-1]
	return unsafe.Pointer(&b[0])
}

// at returns the word i bytes after p.
func at(p unsafe.Pointer, i int) []byte { return (*[Word]byte)(unsafe.Add(p, i))[:] }

// XOR treats all bytes alike, so any byte order will do.
var order = binary.NativeEndian

// XORWords adds in, which is one or more whole words, to words of state that lie
// stride bytes apart.
//
//go:norace
//go:nocheckptr
func XORWords(state []byte, stride int, in []byte) {
	n := len(in) / Word
	s, x := span(state, n, stride), span(in, n, Word)
	noteRead(in)
	for i, j, end := 0, 0, n*Word; i < end; i, j = i+Word, j+stride {
		order.PutUint64(at(s, j), order.Uint64(at(s, j))^order.Uint64(at(x, i)))
	}
}

// CryptWords is XORWords that also writes the sums to out. With decrypt it
// leaves in, and not the sums, in the state: the ciphertext either way.
//
//go:norace
//go:nocheckptr
func CryptWords(state []byte, stride int, out, in []byte, decrypt bool) {
	n := len(in) / Word
	s, x, y := span(state, n, stride), span(in, n, Word), span(out, n, Word)
	noteRead(in)
	noteWrite(out[:len(in)])
	if decrypt {
		for i, j, end := 0, 0, n*Word; i < end; i, j = i+Word, j+stride {
			ciphertext := order.Uint64(at(x, i))
			order.PutUint64(at(y, i), ciphertext^order.Uint64(at(s, j)))
			order.PutUint64(at(s, j), ciphertext)
		}
		return
	}
	for i, j, end := 0, 0, n*Word; i < end; i, j = i+Word, j+stride {
		ciphertext := order.Uint64(at(x, i)) ^ order.Uint64(at(s, j))
		order.PutUint64(at(y, i), ciphertext)
		order.PutUint64(at(s, j), ciphertext)
	}
}
