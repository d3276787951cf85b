package sponge

import (
	"crypto/subtle"
	"errors"
	"fmt"

	"github.com/keyaknet/keyaknet/permutation"
)

// MinKeySize is the length of the shortest key, in bytes.
const MinKeySize = 16

const maxSize = 1600 / 8

var errUnusable = errors.New("sponge: wiped, or not made by a constructor: make a new one")

// A state is what the constructions share. The zero value refuses all work.
type state struct {
	a    [maxSize]byte
	f    permutation.Permutation
	rate int // in bytes
}

func newState(f permutation.Permutation, rate int) (state, error) {
	switch width := f.Width(); {
	case width == 0:
		return state{}, errors.New("sponge: no permutation given: make one with permutation.KeccakF or KeccakP")
	case width%8 != 0:
		return state{}, fmt.Errorf("sponge: width of %d bits is not whole bytes: use 200, 400, 800 or 1600", width)
	case rate%8 != 0 || rate < 8 || rate >= width:
		return state{}, fmt.Errorf("sponge: rate of %d bits: use a multiple of 8 from 8 to %d", rate, width-8)
	}
	return state{f: f, rate: rate / 8}, nil
}

// newKeyedState is newState for a key that must fit in the capacity.
func newKeyedState(f permutation.Permutation, rate int, key []byte) (state, error) {
	s, err := newState(f, rate)
	if err == nil && (len(key) < MinKeySize || len(key) > f.Size()-s.rate) {
		err = fmt.Errorf("sponge: key of %d bytes: use at least %d, and at most the capacity, which is %d",
			len(key), MinKeySize, f.Size()-s.rate)
	}
	return s, err
}

func (s *state) usable() bool { return s.rate != 0 }

func (s *state) permute() { s.f.Apply(s.a[:s.f.Size()]) }

// xor adds x to the state from byte i on.
func (s *state) xor(i int, x []byte) { subtle.XORBytes(s.a[i:], s.a[i:i+len(x)], x) }

// xorInner adds x to the last bytes of the state.
func (s *state) xorInner(x []byte) { s.xor(s.f.Size()-len(x), x) }

// The two ends of pad10*1, as the bytes that hold them. The full-state
// constructions pad with the first alone.
const (
	firstPadBit = 0x01
	lastPadBit  = 0x80
)
