package keyak

import "encoding/binary"

// offsets are the four fragment offsets of a block, which are added to the
// state from byte Ra on.
type offsets uint32

const (
	offsetEOM offsets = 1 << (8 * iota)
	offsetCryptEnd
	offsetInjectStart
	offsetInjectEnd
)

// eom returns the EOM offset of a message's last block, after which l bytes of
// the state are taken as a tag.
func eom(l int) byte {
	if l == 0 {
		return 0xFF
	}
	return byte(l)
}

// word is the number of state bytes that are sure to lie side by side.
const word = 8

// A piston is one full-state keyed duplex. It is a view into the engine's
// state, and the engine applies the permutation, to all its pistons at once.
type piston struct {
	state  []byte
	stride int // from one word to the next
}

// index returns the place of the state's byte omega.
func (p piston) index(omega int) int { return omega>>3*p.stride + omega&(word-1) }

// crypt encrypts or decrypts in with the state from byte omega on, and leaves
// the ciphertext in its place. The fragment must end by Rs.
func (p piston) crypt(out, in []byte, omega int, unwrap bool) {
	// The ciphertext is in ^ keystream&keep in both directions.
	keep := ^uint64(0)
	if unwrap {
		keep = 0
	}
	out = out[:len(in)]
	for n := 0; n < len(in); {
		i := p.index(omega + n)
		if (omega+n)&(word-1) != 0 || len(in)-n < word {
			x, keystream := in[n], p.state[i]
			p.state[i], out[n] = x^keystream&byte(keep), x^keystream
			n++
			continue
		}
		for ; n <= len(in)-word; n, i = n+word, i+p.stride {
			state := p.state[i : i+word : i+word]
			x, keystream := binary.LittleEndian.Uint64(in[n:n+word:n+word]), binary.LittleEndian.Uint64(state)
			binary.LittleEndian.PutUint64(state, x^keystream&keep)
			binary.LittleEndian.PutUint64(out[n:n+word:n+word], x^keystream)
		}
	}
}

// inject adds x to the state from byte omega on. The fragment must end by Ra.
func (p piston) inject(x []byte, omega int) {
	for n := 0; n < len(x); {
		i := p.index(omega + n)
		if (omega+n)&(word-1) != 0 || len(x)-n < word {
			p.state[i] ^= x[n]
			n++
			continue
		}
		for ; n <= len(x)-word; n, i = n+word, i+p.stride {
			state := p.state[i : i+word : i+word]
			binary.LittleEndian.PutUint64(state, binary.LittleEndian.Uint64(state)^binary.LittleEndian.Uint64(x[n:n+word:n+word]))
		}
	}
}

// record adds fragment offsets to the state. They may straddle two words only
// at width 400, where a piston's words are contiguous.
func (p piston) record(ra int, o offsets) {
	state := p.state[p.index(ra):]
	binary.LittleEndian.PutUint32(state, binary.LittleEndian.Uint32(state)^uint32(o))
}

// getTag fills t from the start of the state.
func (p piston) getTag(t []byte) {
	i := 0
	for ; len(t) >= word; t, i = t[word:], i+p.stride {
		*(*[word]byte)(t) = [word]byte(p.state[i:])
	}
	for j := range t {
		t[j] = p.state[i+j]
	}
}
