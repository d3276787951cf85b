package kernel

import (
	"bytes"
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

// onKernels runs f for every kernel, with one group of pistons and with more.
func onKernels(t *testing.T, rounds int, f func(*testing.T, Kernel, Shape)) {
	t.Helper()
	for k := range Kernel(len(kernels)) {
		for _, groups := range []int{1, 3} {
			for _, width := range []int{800, 1600} {
				if shape := (Shape{width, rounds, groups * k.Ways()}); k.runs(shape) {
					t.Run(fmt.Sprint(k, shape), func(t *testing.T) { f(t, k, shape) })
				}
			}
		}
	}
}

func noise(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

// A model is the plain states of some pistons, for the steps of the definition.
type model struct {
	pistons [][]byte
	shape   Shape
	Sizes
}

// namedSizes holds Rs, Ra and c′ of River and of Lake, by width.
var namedSizes = map[int]Sizes{800: {68, 96, 32}, 1600: {168, 192, 32}}

// modelOf copies the pistons out of s.
func modelOf(s *State, shape Shape) model {
	m := model{shape: shape, Sizes: namedSizes[shape.Width]}
	for i := range shape.Pistons {
		b, stride := s.Piston(i)
		piston := make([]byte, shape.Width/8)
		for j := range piston {
			piston[j] = b[j/Word*stride+j%Word]
		}
		m.pistons = append(m.pistons, piston)
	}
	return m
}

func (m model) permute() {
	for _, p := range m.pistons {
		permuteBits(p, m.shape.Width, constants(m.shape.Width, m.shape.Rounds))
	}
}

// xor adds x to every piston, from byte j on.
func (m model) xor(j int, x ...byte) {
	for _, p := range m.pistons {
		for i := range x {
			p[j+i] ^= x[i]
		}
	}
}

func (m model) check(t *testing.T, s *State) {
	t.Helper()
	for i, got := range modelOf(s, m.shape).pistons {
		if !bytes.Equal(got, m.pistons[i]) {
			t.Fatalf("piston %d is %x, want %x", i, got, m.pistons[i])
		}
	}
}

// newState gives every piston different data, so that swapped ones show.
func newState(k Kernel, shape Shape) (*State, model) {
	s := NewState(k, shape, noise(1, shape.Size()+1)[1:]) // unaligned
	return &s, modelOf(&s, shape)
}

func TestPermuteFollowsTheDefinition(t *testing.T) {
	check := func(t *testing.T, k Kernel, shape Shape) {
		s, m := newState(k, shape)
		s.Permute()
		m.permute()
		m.check(t, s)
	}
	for _, rounds := range []int{1, 2, 4, 12, 22, 24, 252, 254} {
		onKernels(t, rounds, check)
		for _, width := range []int{200, 400} {
			check(t, Go, Shape{width, rounds, 3})
		}
	}
}

// blocks is the definition of the bulk loop.
func (m model) blocks(op operation, rate int, in []byte) (out []byte) {
	offsets := []byte{0, byte(rate), byte(rate), byte(rate)}
	if op == absorb {
		offsets = []byte{0, 0, 0, byte(rate)}
	}
	for len(in) > 0 {
		m.permute()
		for _, p := range m.pistons {
			for j, x := range in[:rate] {
				out = append(out, p[j]^x)
				if p[j] ^= x; op == unwrap {
					p[j] = x
				}
			}
			in = in[rate:]
		}
		if len(in) > 0 {
			m.xor(m.Absorb, offsets...)
		}
	}
	return out
}

func rates(shape Shape) map[operation]int {
	s := namedSizes[shape.Width]
	return map[operation]int{wrap: s.Squeeze, unwrap: s.Squeeze, absorb: s.Absorb}
}

func (s *State) do(op operation, out, in []byte) int {
	if op == absorb {
		return s.Absorb(in)
	}
	return s.Crypt(out, in, op == unwrap)
}

func TestBulkLoopFollowsTheDefinition(t *testing.T) {
	onKernels(t, 12, func(t *testing.T, k Kernel, shape Shape) {
		for op, rate := range rates(shape) {
			block := rate * shape.Pistons
			for _, n := range []int{0, block - 1, block, 4*block - 1} {
				s, m := newState(k, shape)
				in, out, whole := noise(2, n), make([]byte, n), n/block*block
				if k == Go {
					whole = 0
				}
				if got := s.do(op, out, in); got != whole {
					t.Fatalf("operation %d took %d of %d bytes, want %d", op, got, n, whole)
				}
				want := append(m.blocks(op, rate, in[:whole]), make([]byte, n-whole)...)
				if op != absorb && !bytes.Equal(out, want) || !bytes.Equal(in, noise(2, n)) {
					t.Fatalf("operation %d on %d bytes: wrong output, or changed input", op, n)
				}
				m.check(t, s)
			}
		}
	})
}

func TestOneCallDoesBoundedWork(t *testing.T) {
	for _, rounds := range []int{12, 252} {
		onKernels(t, rounds, func(t *testing.T, k Kernel, shape Shape) {
			s, _ := newState(k, shape)
			block := rates(shape)[absorb] * shape.Pistons
			if n := s.Absorb(make([]byte, 100*block)) / block; n*rounds > maxRounds || n == 0 && k != Go {
				t.Errorf("one call took %d blocks", n)
			}
		})
	}
}

func TestKnotFollowsTheDefinition(t *testing.T) {
	onKernels(t, 12, func(t *testing.T, k Kernel, shape Shape) {
		for _, eom := range []byte{16, byte(rates(shape)[wrap]), 0xFF} {
			s, m := newState(k, shape)
			if s.Knot(eom) {
				m.xor(m.Absorb, byte(m.Chain))
				var chain []byte
				m.permute()
				for _, p := range m.pistons {
					chain = append(chain, p[:m.Chain]...)
				}
				for fragment := range slices.Chunk(chain, m.Absorb) {
					m.xor(0, fragment...)
					m.xor(m.Absorb+3, byte(len(fragment)))
					if len(fragment) < m.Absorb {
						m.xor(m.Absorb, 0xFF)
						m.pistons[0][m.Absorb] ^= 0xFF ^ eom
					}
					m.permute()
				}
			} else if k != Go && k != SHA3x2 && k.Ways() == shape.Pistons {
				t.Error("the kernel declined")
			}
			m.check(t, s)
		}
	})
}

func TestBestIsAvailableAndForceOverridesIt(t *testing.T) {
	for pistons := 1; pistons <= 16; pistons++ {
		shape := Shape{1600, 12, pistons}
		all, best := Available(shape), Best(shape)
		if want := all[slices.IndexFunc(all, func(k Kernel) bool { return k == Go || pays(k) })]; best != want {
			t.Errorf("%v: Best is %v of %v", shape, best, all)
		}
		for _, k := range all {
			undo := Force(k)
			forced, narrow := Best(shape), Best(Shape{400, 12, 1})
			if undo(); forced != k || narrow != Go || Best(shape) != best {
				t.Errorf("%v: forcing %v gave %v, and %v at width 400", shape, k, forced, narrow)
			}
		}
	}
}

func TestMisfitsPanic(t *testing.T) {
	buf := make([]byte, 200)
	for name, f := range map[string]func(){
		"short state":     func() { NewState(Go, Shape{1600, 12, 2}, buf) },
		"too few pistons": func() { NewState(AVX512x8, Shape{1600, 12, 1}, buf) },
		"odd rounds":      func() { NewState(AVX512x1, Shape{1600, 13, 1}, buf) },
		"wrong width":     func() { NewState(BMI1600, Shape{800, 12, 2}, buf) },
		"no rounds":       func() { NewState(AVX512x1, Shape{1600, 0, 1}, buf) },
		"words, state":    func() { XORWords(buf[:71], 64, buf[:16]) },
		"words, output":   func() { CryptWords(buf, 8, buf[:15], buf[:16], false) },
	} {
		t.Run(name, func(t *testing.T) {
			defer func() {
				if recover() == nil {
					t.Error("no panic")
				}
			}()
			f()
		})
	}
}

func BenchmarkPermute(b *testing.B) {
	for k := range Kernel(len(kernels)) {
		if shape := (Shape{cmp.Or(kernels[k].width, 1600), 12, k.Ways()}); k.runs(shape) {
			b.Run(k.String(), func(b *testing.B) {
				s := NewState(k, shape, make([]byte, shape.Size()))
				b.SetBytes(int64(shape.Pistons * s.Sizes().Squeeze))
				for b.Loop() {
					s.Permute()
				}
			})
		}
	}
}
