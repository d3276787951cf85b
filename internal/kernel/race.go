//go:build race

package kernel

import (
	"runtime"
	"unsafe"
)

// The race detector cannot see into assembly, and is kept out of the word
// loops for speed. These tell it what they do to the caller's buffers.

func noteRead(b []byte) { runtime.RaceReadRange(address(b), len(b)) }

func noteWrite(b []byte) { runtime.RaceWriteRange(address(b), len(b)) }

// address hides b from escape analysis, which would otherwise move every buffer
// to the heap, though the detector keeps no pointer.
//
//go:norace
//go:nocheckptr
func address(b []byte) unsafe.Pointer {
	p := uintptr(unsafe.Pointer(unsafe.SliceData(b)))
	return *(*unsafe.Pointer)(unsafe.Pointer(&p))
}
