package keyak

import "encoding/binary"

// The paper addresses a piston's state by byte, while the kernels store it by
// lane. This file translates, a whole lane at a time where it can.

// locate returns the word that holds state byte omega, and the byte's lowest
// bit in it.
func (p *piston) locate(omega int) (word int, bit uint) {
	shift := p.shift & 3
	return omega >> shift * p.stride, uint(omega) & (1<<shift - 1) * 8 & 63
}

func (p *piston) byteAt(omega int) byte {
	word, bit := p.locate(omega)
	return byte(p.lanes[word] >> bit)
}

func (p *piston) xorByte(omega int, x byte) {
	word, bit := p.locate(omega)
	p.lanes[word] ^= uint64(x) << bit
}

// xor adds x to the state from byte omega on.
func (p *piston) xor(omega int, x []byte) {
	for len(x) > 0 {
		n := p.xorLanes(omega, x)
		if n == 0 {
			p.xorByte(omega, x[0])
			n = 1
		}
		x, omega = x[n:], omega+n
	}
}

// xorLanes is xor for the whole 32- or 64-bit lanes at the start of x. It
// returns the number of bytes that it took.
func (p *piston) xorLanes(omega int, x []byte) (n int) {
	lanes, stride := p.lanes, p.stride
	switch word, bit := p.locate(omega); {
	case bit != 0:
	case p.shift == 3:
		for ; n+8 <= len(x); n, word = n+8, word+stride {
			lanes[word] ^= binary.LittleEndian.Uint64(x[n : n+8])
		}
	case p.shift == 2:
		for ; n+4 <= len(x); n, word = n+4, word+stride {
			lanes[word] ^= uint64(binary.LittleEndian.Uint32(x[n : n+4]))
		}
	}
	return n
}

// cryptLanes is to crypt what xorLanes is to xor.
func (p *piston) cryptLanes(out, in []byte, omega int, unwrap bool) (n int) {
	lanes, stride := p.lanes, p.stride
	out = out[:len(in)]
	// The ciphertext is in ^ keystream&keep in both directions.
	keep := ^uint64(0)
	if unwrap {
		keep = 0
	}
	switch word, bit := p.locate(omega); {
	case bit != 0:
	case p.shift == 3:
		for ; n+8 <= len(in); n, word = n+8, word+stride {
			x, keystream := binary.LittleEndian.Uint64(in[n:n+8]), lanes[word]
			lanes[word] = x ^ keystream&keep
			binary.LittleEndian.PutUint64(out[n:n+8], x^keystream)
		}
	case p.shift == 2:
		for ; n+4 <= len(in); n, word = n+4, word+stride {
			x, keystream := uint64(binary.LittleEndian.Uint32(in[n:n+4])), lanes[word]
			lanes[word] = x ^ keystream&keep
			binary.LittleEndian.PutUint32(out[n:n+4], uint32(x^keystream))
		}
	}
	return n
}
