package sponge

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/keyaknet/keyaknet/permutation"
)

// A Suffix is up to seven bits that follow the message, to set one use of a
// sponge apart from the others. The bits come lowest first, and a 1 bit marks
// their end, so zero is invalid.
type Suffix byte

// The suffixes in common use.
const (
	NoSuffix Suffix = 0x01 // plain Keccak[r, c]
	SHA3     Suffix = 0x06 // the bits 01
	SHAKE    Suffix = 0x1F // the bits 1111
)

// ErrSqueezing is the error of a Write that follows a Read.
var ErrSqueezing = errors.New("sponge: write after read: write all input first, or read from a Clone")

// A Sponge absorbs what is written to it, and then squeezes an endless output.
// Neither depends on how the bytes are split between calls.
//
// A Sponge is not safe for concurrent use.
type Sponge struct {
	state     state
	suffix    Suffix
	fullState bool   // input blocks cover the whole state
	whitening []byte // the Even-Mansour key, if any
	used      int    // bytes of this block that were absorbed or squeezed
	squeezing bool
}

// New returns the sponge over f with pad10*1, a rate in bits, and a suffix. Over
// Keccak-f with [NoSuffix], that is Keccak[r, c].
func New(f permutation.Permutation, rate int, suffix Suffix) (*Sponge, error) {
	s, err := newState(f, rate)
	if err != nil {
		return nil, err
	}
	if suffix == 0 {
		return nil, errors.New("sponge: a suffix of zero lacks its end mark: use NoSuffix for none")
	}
	return &Sponge{state: s, suffix: suffix}, nil
}

// NewOuterKeyed returns a sponge like [New]'s that has absorbed key, of at least
// [MinKeySize] bytes. Nothing marks where the key ends and the message begins,
// so give all keys of one application the same length.
func NewOuterKeyed(f permutation.Permutation, rate int, suffix Suffix, key []byte) (*Sponge, error) {
	s, err := New(f, rate, suffix)
	if err != nil {
		return nil, err
	}
	if len(key) < MinKeySize {
		return nil, fmt.Errorf("sponge: key of %d bytes: use at least %d", len(key), MinKeySize)
	}
	s.absorb(key)
	return s, nil
}

// NewInnerKeyed returns a sponge like [New]'s over the Even-Mansour cipher
// f(x ⊕ K) ⊕ K. The key has from [MinKeySize] bytes up to the size of the state,
// and K is the key with zeros in front: so give all keys of one application the
// same length.
func NewInnerKeyed(f permutation.Permutation, rate int, suffix Suffix, key []byte) (*Sponge, error) {
	s, err := New(f, rate, suffix)
	if err != nil {
		return nil, err
	}
	if len(key) < MinKeySize || len(key) > f.Size() {
		return nil, fmt.Errorf("sponge: key of %d bytes: use %d to %d", len(key), MinKeySize, f.Size())
	}
	s.whitening = bytes.Clone(key)
	return s, nil
}

// NewFullStateKeyed returns the full-state keyed sponge (FKS). Its state starts
// as zeros followed by the key. It pads the message with a 1 bit and zeros, and
// absorbs a whole state at a time; the rate applies only to the output.
//
// The key has from [MinKeySize] bytes up to the capacity. Give all keys of one
// application the same length.
func NewFullStateKeyed(f permutation.Permutation, rate int, key []byte) (*Sponge, error) {
	s, err := newKeyedState(f, rate, key)
	if err != nil {
		return nil, err
	}
	sponge := &Sponge{state: s, suffix: NoSuffix, fullState: true}
	sponge.state.xorInner(key)
	return sponge, nil
}

// Write absorbs all of p. After the first Read it fails with [ErrSqueezing].
func (s *Sponge) Write(p []byte) (int, error) {
	switch {
	case !s.state.usable():
		return 0, errUnusable
	case s.squeezing:
		return 0, ErrSqueezing
	}
	s.absorb(p)
	return len(p), nil
}

// Read ends the input, and fills p with the next bytes of output. It never
// returns [io.EOF].
func (s *Sponge) Read(p []byte) (int, error) {
	if !s.state.usable() {
		return 0, errUnusable
	}
	if !s.squeezing {
		s.pad()
	}
	for rest := p; len(rest) > 0; {
		if s.used == s.state.rate {
			s.permute()
		}
		n := copy(rest, s.state.a[s.used:s.state.rate])
		rest, s.used = rest[n:], s.used+n
	}
	return len(p), nil
}

// Clone returns an independent copy. Cloning a new keyed sponge for each message
// spares setting it up again.
func (s *Sponge) Clone() *Sponge {
	clone := *s
	clone.whitening = bytes.Clone(s.whitening)
	return &clone
}

// Wipe zeroes the state and the key. The sponge refuses all further work.
func (s *Sponge) Wipe() {
	clear(s.whitening)
	*s = Sponge{}
}

// Format prints a fixed text for every verb, which keeps the state out of logs.
func (Sponge) Format(f fmt.State, _ rune) { _, _ = f.Write([]byte("sponge.Sponge")) }

func (s *Sponge) absorb(p []byte) {
	block := s.state.rate
	if s.fullState {
		block = s.state.f.Size()
	}
	for len(p) > 0 {
		n := min(len(p), block-s.used)
		s.state.xor(s.used, p[:n])
		if p, s.used = p[n:], s.used+n; s.used == block {
			s.permute()
		}
	}
}

// pad absorbs the suffix, whose end mark is the first bit of the padding.
func (s *Sponge) pad() {
	s.state.a[s.used] ^= byte(s.suffix)
	if last := s.state.rate - 1; !s.fullState {
		if s.used == last && s.suffix&lastPadBit != 0 {
			s.permute() // the mark took the block's last bit
		}
		s.state.a[last] ^= lastPadBit
	}
	s.permute()
	s.squeezing = true
}

// permute begins a new block.
func (s *Sponge) permute() {
	s.state.xorInner(s.whitening)
	s.state.permute()
	s.state.xorInner(s.whitening)
	s.used = 0
}
