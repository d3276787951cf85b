//go:build unix

package kernel

import (
	"bytes"
	"os"
	"runtime/debug"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// guarded returns a copy of b with a forbidden page right before it or, if
// atEnd, right after it. The copy allows the accesses in prot.
func guarded(t *testing.T, b []byte, atEnd bool, prot int) []byte {
	t.Helper()
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	page := os.Getpagesize()
	size := (len(b) + page - 1) / page * page
	all, err := unix.Mmap(-1, 0, size+2*page, unix.PROT_NONE, unix.MAP_ANON|unix.MAP_PRIVATE)
	check(err)
	t.Cleanup(func() { check(unix.Munmap(all)) })

	inner := all[page : page+size]
	check(unix.Mprotect(inner, unix.PROT_READ|unix.PROT_WRITE))
	clone := inner[:len(b):len(b)]
	if atEnd {
		clone = inner[size-len(b) : size : size]
	}
	copy(clone, b)
	check(unix.Mprotect(inner, prot))
	return clone
}

func faults(f func()) (faulted bool) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { faulted = recover() != nil }()
	f()
	return false
}

const readOnly, readWrite = unix.PROT_READ, unix.PROT_READ | unix.PROT_WRITE

func TestGuardPagesCatchAnOverrun(t *testing.T) {
	b := guarded(t, make([]byte, 2*Word), true, readWrite)
	if !faults(func() { XORWords(unsafe.Slice(&b[1], 2*Word), Word, make([]byte, 2*Word)) }) {
		t.Error("one byte too many went unnoticed")
	}
}

func TestNoKernelLeavesItsBuffers(t *testing.T) {
	onKernels(t, 12, func(t *testing.T, k Kernel, shape Shape) {
		for _, atEnd := range []bool{false, true} {
			s := NewState(k, shape, guarded(t, noise(1, shape.Size()), atEnd, readWrite))
			rc := unsafe.Slice((*byte)(unsafe.Pointer(&s.rc[0])), 8*len(s.rc))
			s.rc = unsafe.Slice((*uint64)(unsafe.Pointer(&guarded(t, rc, atEnd, readOnly)[0])), len(s.rc))
			if faults(s.Permute) || faults(func() { s.Knot(16) }) {
				t.Errorf("a fault in the permutation or the knot, with the guard at the end: %t", atEnd)
			}
			for op, rate := range rates(shape) {
				for _, blocks := range []int{1, 2, 5} {
					data := noise(2, blocks*rate*shape.Pistons)
					in, out := guarded(t, data, atEnd, readOnly), guarded(t, data, atEnd, readWrite)
					if faults(func() { s.do(op, out, in); s.do(op, out, out) }) {
						t.Errorf("a fault in operation %d on %d blocks, with the guard at the end: %t", op, blocks, atEnd)
					}
				}
			}
		}
	})
}

func TestWordLoopsStayInTheirBuffers(t *testing.T) {
	const words, stride = 5, 64
	for _, atEnd := range []bool{false, true} {
		data := noise(2, words*Word)
		state := guarded(t, make([]byte, (words-1)*stride+Word), atEnd, readWrite)
		in, out := guarded(t, data, atEnd, readOnly), guarded(t, data, atEnd, readWrite)
		if faults(func() {
			CryptWords(state, stride, out, in, true) // the state becomes in,
			XORWords(state, stride, in)              // then zero,
			CryptWords(state, stride, out, in, false)
		}) || !bytes.Equal(out, data) {
			t.Errorf("a fault or a wrong result, with the guard at the end: %t", atEnd)
		}
	}
}
