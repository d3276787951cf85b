package keyak

import "github.com/keyaknet/keyaknet/internal/kernel"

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
	// bulk says that the sizes are those of the kernels' shortcuts, in bulk.go.
	bulk bool
}

// newEngine returns an engine whose state lives in buf, which must be zero.
func newEngine(p Params, k kernel.Kernel, buf []byte) engine {
	state, size := kernel.NewState(k, p.shape(), buf), p.sizes()
	return engine{state: state, size: size, pistons: p.Pistons, bulk: size.suit(&state)}
}

func (e *engine) piston(i int) piston {
	state, stride := e.state.Piston(i)
	return piston{state, stride}
}

// spark applies the permutation, which begins a new block.
func (e *engine) spark() {
	e.state.Permute()
	e.omega, e.crypted = 0, false
}

// full reports whether this block has taken all the plaintext that it can.
func (e *engine) full() bool { return e.crypted && e.omega == e.pistons*e.size.squeeze }

// crypt deals as much of in to the pistons as this block has room for, and
// returns the number of bytes. The fragments may go on in another call, so it
// is inject that records their ends.
func (e *engine) crypt(out, in []byte, unwrap bool) (done int) {
	rs := e.size.squeeze
	for i := 0; i < e.pistons && done < len(in); i++ {
		if n := min((i+1)*rs-e.omega, len(in)-done); n > 0 {
			e.piston(i).crypt(out[done:], in[done:done+n], e.omega-i*rs, unwrap)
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
	start, used := 0, 0
	if e.crypted {
		start, used = e.size.squeeze, e.omega
	}
	i := 0
	for ; i < e.pistons && len(a) > 0; i++ {
		cryptEnd, n := min(used, start), min(len(a), e.size.absorb-start)
		e.piston(i).inject(a[:n], start)
		e.record(i, i+1, fragments(0, cryptEnd, start, start+n))
		a, used = a[n:], used-cryptEnd
	}
	// The other pistons have no metadata. Some are full of plaintext, one may
	// have part of a fragment, and the rest have nothing.
	if used > 0 {
		full := i + used/start
		e.record(i, full, fragments(0, start, start, start))
		i = min(full+1, e.pistons)
		e.record(full, i, fragments(0, used%start, start, start))
	}
	e.record(i, e.pistons, fragments(0, 0, start, start))
	return a
}

// record adds fragment offsets to the pistons from first up to end.
func (e *engine) record(first, end int, o offsets) {
	e.state.XOR32(first, end, e.size.absorb, uint32(o))
}

// getTags ends a message. It fills t with l bytes from each of the first tagged
// pistons in turn; the others give no tag.
func (e *engine) getTags(t []byte, tagged, l int) {
	e.record(0, tagged, fragments(eom(l), 0, 0, 0))
	e.record(tagged, e.pistons, fragments(eom(0), 0, 0, 0))
	e.spark()
	for i := range tagged {
		e.piston(i).getTag(t[i*l:][:l])
	}
	e.omega = l
}

// injectCollective injects the concatenation of x and y into every piston. With
// diversify, it appends Π and the piston's own index.
func (e *engine) injectCollective(x, y []byte, diversify bool) {
	omega := e.broadcast(y, e.broadcast(x, 0))
	if diversify {
		omega = e.broadcast([]byte{byte(e.pistons), 0}, omega)
		for i := range e.pistons {
			e.piston(i).inject([]byte{byte(i)}, omega-1)
		}
	}
	e.endInject(omega)
}

// broadcast adds x to every piston from byte omega on, beginning new blocks as
// it needs them, and returns the position after x.
func (e *engine) broadcast(x []byte, omega int) int {
	for len(x) > 0 {
		if omega == e.size.absorb {
			e.endInject(omega)
			e.spark()
			omega = 0
		}
		n := min(len(x), e.size.absorb-omega)
		for i := range e.pistons {
			e.piston(i).inject(x[:n], omega)
		}
		x, omega = x[n:], omega+n
	}
	return omega
}

// endInject records that every piston has metadata from byte 0 to omega.
func (e *engine) endInject(omega int) { e.record(0, e.pistons, fragments(0, 0, 0, omega)) }
