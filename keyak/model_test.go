package keyak

import (
	"bytes"
	"slices"
	"testing"

	"github.com/keyaknet/keyaknet/permutation"
	"github.com/keyaknet/keyaknet/sponge"
)

// A model is Keyak with a full-state keyed duplex in the place of each piston.
// It builds whole input blocks, and sees nothing but the duplexes' output.
type model struct {
	sizes
	duplexes []*sponge.Duplex
	blocks   [][]byte // being built
	outputs  [][]byte // what the last call gave, less the tag
}

func newModel(in Instance, key, nonce []byte, forget, startTag bool) (m *model, tag []byte) {
	p := in.Params()
	f := must(permutation.KeccakP(p.Width, p.Rounds))
	m = &model{sizes: p.sizes(), outputs: make([][]byte, p.Pistons)}
	suv := slices.Concat([]byte{byte(m.keyPack)}, key, []byte{1}, make([]byte, m.keyPack-len(key)-2), nonce)
	var suvs [][]byte
	for i := range p.Pistons {
		// The duplex takes the first bytes of the SUV as its key, the rest as σ₀.
		m.duplexes = append(m.duplexes, must(sponge.NewFullStateKeyedDuplex(f, 8*m.squeeze, suv[:sponge.MinKeySize])))
		m.blocks = append(m.blocks, make([]byte, f.Size()))
		suvs = append(suvs, slices.Concat(suv, []byte{byte(p.Pistons), byte(i)}))
	}
	m.injectEach(suvs)
	if !startTag {
		return m, m.end(forget, 0)
	}
	return m, m.end(forget, m.tag)
}

// spark feeds in the blocks, and returns the first tags[i] bytes of each output.
func (m *model) spark(eom bool, tags ...int) (t []byte) {
	tags = append(tags, make([]int, len(m.blocks))...)
	for i, block := range m.blocks {
		if eom {
			if block[m.absorb] = byte(tags[i]); tags[i] == 0 {
				block[m.absorb] = 255
			}
		}
		out := make([]byte, m.squeeze)
		if err := m.duplexes[i].Duplexing(out, block[len(block)-m.duplexes[i].InputSize():]); err != nil {
			panic(err)
		}
		t, m.outputs[i] = append(t, out[:tags[i]]...), out[tags[i]:]
		clear(block)
	}
	return t
}

func (m *model) inject(i, start int, x []byte) []byte {
	n := copy(m.blocks[i][start:m.absorb], x)
	m.blocks[i][m.absorb+2], m.blocks[i][m.absorb+3] = byte(start), byte(start+n)
	return x[n:]
}

func (m *model) injectEach(xs [][]byte) {
	for {
		for i := range xs {
			xs[i] = m.inject(i, 0, xs[i])
		}
		if len(xs[0]) == 0 {
			return
		}
		m.spark(false)
	}
}

func (m *model) end(knot bool, tagSize int) []byte {
	if n := len(m.blocks); knot {
		m.injectEach(slices.Repeat([][]byte{m.spark(true, slices.Repeat([]int{m.chain}, n)...)}, n))
	}
	return m.spark(true, tagSize)
}

func (m *model) wrap(plaintext, metadata []byte, forget bool) (cryptogram []byte) {
	for {
		crypting := len(plaintext) > 0
		for i, block := range m.blocks {
			start := 0
			if crypting {
				omega := m.squeeze - len(m.outputs[i])
				n := copy(block[omega:m.squeeze], plaintext)
				for j, x := range plaintext[:n] {
					cryptogram = append(cryptogram, x^m.outputs[i][j])
				}
				plaintext, block[m.absorb+1], start = plaintext[n:], byte(omega+n), m.squeeze
			}
			metadata = m.inject(i, start, metadata)
		}
		if len(plaintext)+len(metadata) == 0 {
			return append(cryptogram, m.end(forget || len(m.blocks) > 1, m.tag)...)
		}
		m.spark(false)
	}
}

// This is also what holds each kernel against independent code on messages that
// are long, unaligned and in place, which the conformance test does not reach.
func TestPistonsAreFullStateKeyedDuplexes(t *testing.T) {
	everywhere(t, func(t *testing.T, in Instance) {
		r, block := newRandom(1), blockSize(in)
		length := func() int {
			switch r.IntN(8) {
			case 0:
				return 0
			case 1:
				return r.IntN(140 * block) // more than two calls of a bulk loop
			case 2, 3: // around the end of a block, with or without a tag before it
				return max(r.IntN(5)*block-r.IntN(2)*in.Params().TagBits/8+r.IntN(3)-1, 0)
			case 4:
				return max(r.IntN(5)*in.Params().Pistons*in.Params().sizes().absorb+r.IntN(3)-1, 0)
			}
			return r.IntN(3 * block)
		}
		messages := 40
		if testing.Short() {
			messages = 6
		}
		for _, ft := range flags {
			key, nonce := r.bytes(MinKeySize), r.bytes(r.IntN(500))
			m, startTag := newModel(in, key, nonce, ft[0] == 1, ft[1] == 1)
			a, b := startPair(in, key, nonce, ft[0] == 1, ft[1] == 1)
			if !bytes.Equal(a.StartTag(), startTag) {
				t.Fatalf("start tag = %x, want %x", a.StartTag(), startTag)
			}
			for range messages {
				if r.IntN(2) == 0 {
					a, b = b, a // either end may wrap
				}
				plaintext, metadata, forget := r.bytes(length()), r.bytes(length()), r.IntN(2) == 0
				a.SetForget(forget)
				b.SetForget(forget)
				want := m.wrap(plaintext, metadata, forget)
				if got := must(a.Wrap(r.buffers(plaintext, len(want), metadata))); !bytes.Equal(got, want) {
					t.Fatalf("%d bytes with %d of metadata wrap wrongly", len(plaintext), len(metadata))
				}
				if got, err := b.Unwrap(r.buffers(want, len(want), metadata)); err != nil || !bytes.Equal(got, plaintext) {
					t.Fatalf("%d bytes with %d of metadata unwrap wrongly: %v", len(plaintext), len(metadata), err)
				}
			}
		}
	})
}

// buffers returns the arguments of Wrap or Unwrap, in place half of the time.
func (r random) buffers(input []byte, room int, metadata []byte) (dst, in, a []byte) {
	in = r.bytes(room)[:len(input)]
	copy(in, input)
	if r.IntN(2) == 0 {
		return in[:0], in, metadata
	}
	return r.bytes(room)[:0], in, metadata
}
