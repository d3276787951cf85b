package sponge

import (
	"fmt"

	"github.com/keyaknet/keyaknet/permutation"
)

// A padding is how a duplex makes a block of its input.
type padding uint8

const (
	padToRate  padding = iota // pad10*1
	padToWidth                // a 1 bit, then zeros
	unpadded                  // the input is the whole block
)

// A Duplex takes a block of input and gives a block of output in each call. The
// output depends on all input so far.
//
// A Duplex is not safe for concurrent use.
type Duplex struct {
	state   state
	padding padding
	keySize int // bytes of the next block that the key has taken
}

// NewDuplex returns the duplex over f with pad10*1 and a rate in bits. A call
// takes up to one byte less than the rate.
func NewDuplex(f permutation.Permutation, rate int) (*Duplex, error) {
	s, err := newState(f, rate)
	if err != nil {
		return nil, err
	}
	return &Duplex{state: s, padding: padToRate}, nil
}

// NewFullStateDuplex returns the full-state duplex sponge (FDS). It starts and
// pads as [NewFullStateKeyed] does, and has the same rules for the key. A call
// takes up to one byte less than the state.
func NewFullStateDuplex(f permutation.Permutation, rate int, key []byte) (*Duplex, error) {
	s, err := newKeyedState(f, rate, key)
	if err != nil {
		return nil, err
	}
	d := &Duplex{state: s, padding: padToWidth}
	d.state.xorInner(key)
	return d, nil
}

// NewFullStateKeyedDuplex returns the full-state keyed duplex (FSKD) of the
// Keyak specification, with the rules for the key of [NewFullStateKeyed].
//
// It pads nothing, so every call takes exactly [Duplex.InputSize] bytes. The
// first takes σ₀, which follows the key to fill the first block; each later one
// takes a whole state.
func NewFullStateKeyedDuplex(f permutation.Permutation, rate int, key []byte) (*Duplex, error) {
	s, err := newKeyedState(f, rate, key)
	if err != nil {
		return nil, err
	}
	d := &Duplex{state: s, padding: unpadded, keySize: len(key)}
	d.state.xor(0, key)
	return d, nil
}

// InputSize returns the most bytes that the next call takes.
func (d *Duplex) InputSize() int {
	switch d.padding {
	case padToWidth:
		return d.state.f.Size() - 1
	case unpadded:
		return d.state.f.Size() - d.keySize
	default:
		return max(d.state.rate-1, 0)
	}
}

// OutputSize returns the most bytes that a call gives: the rate.
func (d *Duplex) OutputSize() int { return d.state.rate }

// Duplexing absorbs in, applies the permutation, and fills out, which may
// overlap in. With no input it is a blank call, and with no output a mute call.
// A length that does not fit is an error, which leaves the duplex as it was.
func (d *Duplex) Duplexing(out, in []byte) error {
	switch most := d.InputSize(); {
	case !d.state.usable():
		return errUnusable
	case d.padding == unpadded && len(in) != most:
		return fmt.Errorf("sponge: input of %d bytes: this call of an unpadded duplex takes exactly %d", len(in), most)
	case len(in) > most:
		return fmt.Errorf("sponge: input of %d bytes: one call takes at most %d", len(in), most)
	case len(out) > d.state.rate:
		return fmt.Errorf("sponge: output of %d bytes: one call gives at most %d", len(out), d.state.rate)
	}
	d.state.xor(d.keySize, in)
	d.keySize = 0
	if d.padding != unpadded {
		d.state.a[len(in)] ^= firstPadBit
	}
	if d.padding == padToRate {
		d.state.a[d.state.rate-1] ^= lastPadBit
	}
	d.state.permute()
	copy(out, d.state.a[:])
	return nil
}

// Clone returns an independent copy.
func (d *Duplex) Clone() *Duplex {
	clone := *d
	return &clone
}

// Wipe zeroes the state. The duplex refuses all further work.
func (d *Duplex) Wipe() { *d = Duplex{} }

// Format prints a fixed text for every verb, which keeps the state out of logs.
func (Duplex) Format(f fmt.State, _ rune) { _, _ = f.Write([]byte("sponge.Duplex")) }
