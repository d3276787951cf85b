package permutation

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/internal/kernel"
	"github.com/keyaknet/keyaknet/internal/testkit/kerneltest"
	"github.com/keyaknet/keyaknet/internal/testkit/vectors"
)

func onKernels(t *testing.T, width, rounds int, f func(*testing.T, Permutation)) {
	t.Helper()
	p, err := KeccakP(width, rounds)
	if err != nil {
		t.Fatal(err)
	}
	kerneltest.Each(t, p.String(), kernel.Shape{Width: width, Rounds: rounds, Pistons: 1}, func(t *testing.T) { f(t, p) })
}

func TestKnownAnswers(t *testing.T) {
	type answer struct {
		Width, Rounds int
		In, Out       vectors.Hex
	}
	for _, v := range vectors.Load[answer](t, "keccak-p.jsonl") {
		onKernels(t, v.Width, v.Rounds, func(t *testing.T, p Permutation) {
			state := bytes.Clone(v.In)
			if p.Apply(state); !bytes.Equal(state, v.Out) {
				t.Errorf("%x gives %x, want %x", v.In, state, v.Out)
			}
		})
	}
}

// byDefinition is Keccak-p as FIPS 202 gives it, a bit at a time. It shares no
// table with the code under test.
func byDefinition(state []byte, width, rounds int) []byte {
	w, l := width/25, 0
	for 1<<l < w {
		l++
	}
	at := func(x, y, z int) int { return w*(5*(y%5)+x%5) + (z%w+w)%w }
	a, b := make([]byte, width), make([]byte, width)
	for i := range a {
		a[i] = state[i/8] >> (i % 8) & 1
	}
	for round := 12 + 2*l - rounds; round < 12+2*l; round++ {
		for i := range a { // θ
			x, z := i/w%5, i%w
			b[i] = a[i]
			for y := range 5 {
				b[i] ^= a[at(x+4, y, z)] ^ a[at(x+1, y, z-1)]
			}
		}
		copy(a, b)
		for t, x, y := 0, 1, 0; t < 24; t, x, y = t+1, y, (2*x+3*y)%5 { // ρ
			for z := range w {
				a[at(x, y, z)] = b[at(x, y, z-(t+1)*(t+2)/2)]
			}
		}
		for i := range a { // π
			x, y := i/w%5, i/w/5
			b[i] = a[at(x+3*y, x, i%w)]
		}
		for i := range a { // χ
			x, y := i/w%5, i/w/5
			a[i] = b[i] ^ (b[at(x+1, y, i%w)]^1)&b[at(x+2, y, i%w)]
		}
		for j := range l + 1 { // ι
			r := 1
			for range ((j+7*round)%255 + 255) % 255 {
				if r <<= 1; r&0x100 != 0 {
					r ^= 0x171
				}
			}
			a[1<<j-1] ^= byte(r & 1)
		}
	}
	out := make([]byte, len(state))
	for i, bit := range a {
		out[i/8] |= bit << (i % 8)
	}
	return out
}

func TestAnyRoundCountFollowsTheDefinition(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	for _, width := range widths {
		// The round constants repeat after 255 rounds.
		for _, rounds := range []int{1, 2, 3, 4, 12, 24, 25, 28, 252, 255, 256, 511} {
			in := make([]byte, (width+7)/8)
			_, _ = random.Read(in) // the spare bits too
			want := byDefinition(in, width, rounds)
			onKernels(t, width, rounds, func(t *testing.T, p Permutation) {
				state := bytes.Clone(in)
				if p.Apply(state); !bytes.Equal(state, want) {
					t.Errorf("got %x, want %x", state, want)
				}
			})
		}
	}
}

func TestKeccakFHasTheFullRounds(t *testing.T) {
	for i, width := range widths {
		if f, err := KeccakF(width); err != nil || f.Width() != width || f.Rounds() != 12+2*i {
			t.Errorf("KeccakF(%d) = %v, %v", width, f, err)
		}
	}
}

func TestBadParametersAreErrors(t *testing.T) {
	for _, width := range []int{-25, 0, 24, 75, 1601, 3200} {
		if _, err := KeccakF(width); err == nil || !strings.Contains(err.Error(), "width") {
			t.Errorf("KeccakF(%d): %v", width, err)
		}
	}
	for _, rounds := range []int{-1, 0} {
		if _, err := KeccakP(1600, rounds); err == nil || !strings.Contains(err.Error(), "rounds") {
			t.Errorf("KeccakP(1600, %d): %v", rounds, err)
		}
	}
}

func TestApplyPanicsOnAWrongState(t *testing.T) {
	for _, c := range []struct {
		p    Permutation
		size int
	}{{Permutation{1600, 12}, 199}, {Permutation{1600, 12}, 201}, {Permutation{25, 12}, 3}, {Permutation{}, 0}} {
		t.Run(fmt.Sprint(c.p, c.size), func(t *testing.T) {
			defer func() {
				if text, _ := recover().(string); !strings.HasPrefix(text, "permutation: ") {
					t.Errorf("panic = %q", text)
				}
			}()
			c.p.Apply(make([]byte, c.size, 256))
		})
	}
}

func BenchmarkKeccakF(b *testing.B) {
	for _, width := range widths {
		f, _ := KeccakF(width)
		kerneltest.Each(b, f.String(), kernel.Shape{Width: width, Rounds: f.Rounds(), Pistons: 1}, func(b *testing.B) {
			state := make([]byte, f.Size())
			for b.Loop() {
				f.Apply(state)
			}
		})
	}
}
