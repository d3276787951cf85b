package keyak

import "encoding/binary"

// The fragment offsets, as distances from state byte Ra.
const (
	offsetEOM = iota
	offsetCryptEnd
	offsetInjectStart
	offsetInjectEnd
)

// noTag is the EOM offset of a last block from which no tag is taken.
const noTag = 0xFF

// A piston is one full-state keyed duplex. It is a view into the engine's
// state, and the engine applies the permutation, to all its pistons at once.
type piston struct {
	lanes  []uint64 // lane i is lanes[i*stride]
	stride int
	shift  uint // log₂ of the bytes in a lane
	rs, ra int
}

// crypt encrypts or decrypts in with the state from byte omega on, and leaves
// the ciphertext in its place. The fragment must end by Rs. It may go on in
// another call, so endCrypt records its end.
func (p *piston) crypt(out, in []byte, omega int, unwrap bool) {
	for len(in) > 0 {
		n := p.cryptLanes(out, in, omega, unwrap)
		if n == 0 {
			x := in[0]
			out[0] = x ^ p.byteAt(omega)
			if unwrap {
				x = out[0]
			}
			p.xorByte(omega, x)
			n = 1
		}
		out, in, omega = out[n:], in[n:], omega+n
	}
}

// endCrypt records that the plaintext fragment ends at omega.
func (p *piston) endCrypt(omega int) { p.xorByte(p.ra+offsetCryptEnd, byte(omega)) }

// inject absorbs as much of x as this block has room for, and returns the rest.
func (p *piston) inject(x []byte, crypting bool) []byte {
	omega := 0
	if crypting {
		omega = p.rs
	}
	n := min(len(x), p.ra-omega)
	p.xorByte(p.ra+offsetInjectStart, byte(omega))
	p.xor(omega, x[:n])
	p.endInject(omega + n)
	return x[n:]
}

// endInject records that the metadata fragment ends at omega.
func (p *piston) endInject(omega int) { p.xorByte(p.ra+offsetInjectEnd, byte(omega)) }

// endMessage is the half of Spark that comes before the permutation. It marks
// this block as the last, and reserves l bytes of the next state as a tag.
func (p *piston) endMessage(l int) {
	if l == 0 {
		l = noTag
	}
	p.xorByte(p.ra+offsetEOM, byte(l))
}

// getTag fills t from the start of the state.
func (p *piston) getTag(t []byte) {
	omega := 0
	for ; p.shift == 3 && omega+8 <= len(t); omega += 8 {
		binary.LittleEndian.PutUint64(t[omega:], p.lanes[omega/8*p.stride])
	}
	for ; omega < len(t); omega++ {
		t[omega] = p.byteAt(omega)
	}
}
