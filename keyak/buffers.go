package keyak

import (
	"errors"
	"slices"
	"unsafe"
)

var (
	errInputOverlap    = errors.New("keyak: the output overlaps the input at another offset: pass input[:0] as dst, or a separate buffer")
	errMetadataOverlap = errors.New("keyak: the output overlaps the metadata: pass a separate buffer")
)

// extend returns dst with n more bytes, and those bytes by themselves. They
// may start where in does; any other overlap would overwrite unread input.
func extend(dst []byte, n int, in, metadata []byte) (whole, out []byte, err error) {
	whole = slices.Grow(dst, n)[:len(dst)+n]
	out = whole[len(dst):]
	if overlap(out, in) && &out[0] != &in[0] {
		return nil, nil, errInputOverlap
	}
	if overlap(out, metadata) {
		return nil, nil, errMetadataOverlap
	}
	return whole, out, nil
}

func overlap(x, y []byte) bool {
	return len(x) > 0 && len(y) > 0 &&
		uintptr(unsafe.Pointer(&x[0])) <= uintptr(unsafe.Pointer(&y[len(y)-1])) &&
		uintptr(unsafe.Pointer(&y[0])) <= uintptr(unsafe.Pointer(&x[len(x)-1]))
}

// cacheLine is the alignment at which no vector of the state spans two lines.
const cacheLine = 64

// aligned returns buf from its first cache line on.
func aligned(buf []byte) []byte {
	return buf[-uintptr(unsafe.Pointer(&buf[0]))%cacheLine:]
}
