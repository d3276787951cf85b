package keyak

import (
	"math/bits"

	"github.com/keyaknet/keyaknet/internal/kernel"
)

// An engine drives Π pistons in step, building one input block in each.
//
// The paper's engine sparks at the end of Inject if more input is coming. This
// one leaves that to the motorist, which sparks when the input comes: so a
// message can arrive in pieces.
type engine struct {
	state   kernel.State
	size    sizes
	pistons int

	// omega counts the bytes of output that this block has used, through the
	// pistons in turn: the tag at first (the paper's Et, which is zero for all
	// but piston 0 whenever Crypt runs), then keystream.
	omega int
	// crypted says that this block has a plaintext fragment.
	crypted bool
}

// newEngine returns an engine whose state lives in words, which must be zero.
func newEngine(p Params, k kernel.Kernel, words []uint64) engine {
	return engine{state: kernel.NewState(k, p.shape(), words), size: p.sizes(), pistons: p.Pistons}
}

func (e *engine) piston(i int) piston {
	lanes, stride := e.state.Piston(i)
	return piston{lanes, stride, uint(bits.TrailingZeros(uint(e.size.lane))), e.size.squeeze, e.size.absorb}
}

// spark applies the permutation, which begins a new block.
func (e *engine) spark() {
	e.state.Permute()
	e.omega, e.crypted = 0, false
}

// full reports whether this block has taken all the plaintext that it can.
func (e *engine) full() bool { return e.crypted && e.omega == e.pistons*e.size.squeeze }

// crypt deals as much of in to the pistons as this block has room for, and
// returns the number of bytes.
func (e *engine) crypt(out, in []byte, unwrap bool) (done int) {
	rs := e.size.squeeze
	for i := 0; i < e.pistons && done < len(in); i++ {
		if n := min((i+1)*rs-e.omega, len(in)-done); n > 0 {
			p := e.piston(i)
			p.crypt(out[done:], in[done:done+n], e.omega-i*rs, unwrap)
			e.omega += n
			done += n
		}
	}
	e.crypted = true
	return done
}

// inject completes this block with as much of the metadata a as it has room
// for, and returns the rest.
func (e *engine) inject(a []byte) []byte {
	rs := e.size.squeeze
	for i := range e.pistons {
		p := e.piston(i)
		if e.crypted {
			p.endCrypt(min(max(e.omega-i*rs, 0), rs))
		}
		a = p.inject(a, e.crypted)
	}
	return a
}

// getTags ends a message. It fills t with l bytes from each piston in turn,
// for as many pistons as t has room; the others give no tag.
func (e *engine) getTags(t []byte, l int) {
	for i := range e.pistons {
		p := e.piston(i)
		p.endMessage(min(max(len(t)-i*l, 0), l))
	}
	e.spark()
	for i := 0; i*l < len(t); i++ {
		p := e.piston(i)
		p.getTag(t[i*l:][:l])
	}
	e.omega = min(len(t), l)
}

// injectCollective injects the concatenation of x and y into every piston. With
// diversify, it appends Π and the piston's own index.
func (e *engine) injectCollective(x, y []byte, diversify bool) {
	omega := e.broadcast(e.broadcast(0, x), y)
	if diversify {
		omega = e.broadcast(omega, []byte{byte(e.pistons), 0})
		for i := range e.pistons {
			p := e.piston(i)
			p.xorByte(omega-1, byte(i))
		}
	}
	e.endBroadcast(omega)
}

// broadcast adds x to every piston from byte omega on, beginning new blocks as
// it needs them, and returns the position after x.
func (e *engine) broadcast(omega int, x []byte) int {
	for len(x) > 0 {
		if omega == e.size.absorb {
			e.endBroadcast(omega)
			e.spark()
			omega = 0
		}
		n := min(len(x), e.size.absorb-omega)
		for i := range e.pistons {
			p := e.piston(i)
			p.xor(omega, x[:n])
		}
		x, omega = x[n:], omega+n
	}
	return omega
}

func (e *engine) endBroadcast(omega int) {
	for i := range e.pistons {
		p := e.piston(i)
		p.endInject(omega)
	}
}
