package keyak

import "github.com/keyaknet/keyaknet/internal/kernel"

// offsets are the four fragment offsets of a block, which are added to the
// state from byte Ra on.
type offsets uint32

// fragments packs the offsets. Since they are added, zero leaves one for later.
func fragments(eom byte, cryptEnd, injectStart, injectEnd int) offsets {
	return offsets(eom) | offsets(cryptEnd<<8|injectStart<<16) | offsets(injectEnd)<<24
}

// eom returns the EOM offset of a message's last block, after which l bytes of
// the state are taken as a tag.
func eom(l int) byte {
	if l == 0 {
		return 0xFF
	}
	return byte(l)
}

// word is the number of a piston's bytes that lie side by side in any kernel.
const word = kernel.Word

// A piston is one full-state keyed duplex. It is a view into the engine's
// state, and the engine applies the permutation, to all its pistons at once.
type piston struct {
	state  []byte
	stride int // from one word to the next
}

// index returns the place of the state's byte omega.
func (p piston) index(omega int) int { return omega>>3*p.stride + omega&(word-1) }

// wholeWords returns how many of n bytes from omega on can go by the word.
func wholeWords(omega, n int) int {
	if omega&(word-1) != 0 {
		return 0
	}
	return n &^ (word - 1)
}

// crypt encrypts or decrypts in with the state from byte omega on, and leaves
// the ciphertext in its place. The fragment must end by Rs.
func (p piston) crypt(out, in []byte, omega int, unwrap bool) {
	for n := 0; n < len(in); {
		state := p.state[p.index(omega+n):]
		if whole := wholeWords(omega+n, len(in)-n); whole > 0 {
			kernel.CryptWords(state, p.stride, out[n:], in[n:n+whole], unwrap)
			n += whole
			continue
		}
		x := in[n]
		out[n] = x ^ state[0]
		if state[0] = x; !unwrap {
			state[0] = out[n]
		}
		n++
	}
}

// inject adds x to the state from byte omega on. The fragment must end by Ra.
func (p piston) inject(x []byte, omega int) {
	for n := 0; n < len(x); {
		state := p.state[p.index(omega+n):]
		if whole := wholeWords(omega+n, len(x)-n); whole > 0 {
			kernel.XORWords(state, p.stride, x[n:n+whole])
			n += whole
			continue
		}
		part := x[n:min(len(x), n+word-(omega+n)&(word-1))] // up to the end of this word
		for i, b := range part {
			state[i] ^= b
		}
		n += len(part)
	}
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
