package keyak

import "github.com/keyaknet/keyaknet/internal/kernel"

// This file holds the engine's shortcuts. Each hands a sequence of the paper's
// steps to an assembly kernel, which takes them all in one call. A
// shortcut may always decline, and the motorist then takes the steps one by one.

// suit reports whether these are the sizes that the state's kernel has built in.
func (s sizes) suit(state *kernel.State) bool {
	return state.Sizes() == kernel.Sizes{Squeeze: s.squeeze, Absorb: s.absorb, Chain: s.chain}
}

// cryptBlocks is spark and crypt, repeated for whole blocks of in with an
// inject of nothing between them. It returns the number of bytes.
func (e *engine) cryptBlocks(out, in []byte, unwrap bool) int {
	if !e.bulk {
		return 0
	}
	return e.state.Crypt(out, in, unwrap) // full before, and full after
}

// injectBlocks is spark and inject, repeated for whole blocks of a. It returns
// the number of bytes.
func (e *engine) injectBlocks(a []byte) int {
	if !e.bulk {
		return 0
	}
	n := e.state.Absorb(a)
	if n > 0 {
		e.omega, e.crypted = 0, false
		e.endInject(e.size.absorb)
	}
	return n
}

// knotAndTag is the motorist's makeKnot, and then getTags from piston 0.
func (e *engine) knotAndTag(tag []byte) bool {
	if !e.bulk || !e.state.Knot(eom(len(tag))) {
		return false
	}
	e.piston(0).getTag(tag)
	e.omega, e.crypted = len(tag), false
	return true
}
