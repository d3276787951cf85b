package main

import (
	"fmt"

	"github.com/mmcloughlin/avo/attr"
	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
)

// avx2 has 16 registers, so the state stays in memory: rounds go back and forth
// between the caller's copy and one on the stack.
type avx2 struct {
	*x86
	scratch      operand.Mem
	byteRotation map[int]operand.Mem // VPSHUFB patterns, by distance in bits
}

const scratchVectors = lanes + 5 // a state, and θ's effect on each column

func newAVX2(ctx *build.Context, ways int, byteRotation map[int]operand.Mem) *x86 {
	g := &avx2{x86: &x86{writer: writer{Context: ctx, name: fmt.Sprint("AVX2x", ways)}, ways: ways}, byteRotation: byteRotation}
	for v := range vec(16) {
		g.release(v)
	}
	g.isa = g
	return g.x86
}

// byteRotations writes the VPSHUFB patterns that rotate each of four lanes by
// whole bytes, and returns them by distance in bits.
func byteRotations(ctx *build.Context) map[int]operand.Mem {
	const ways = 4
	table, patterns := ctx.StaticGlobal("byteRotations"), map[int]operand.Mem{}
	ctx.DataAttributes(attr.RODATA | attr.NOPTR)
	for i, distance := range []int{8, 56} {
		patterns[distance] = table.Offset(8 * ways * i)
		for piston := range ways {
			var pattern uint64
			for j := range 8 {
				pattern |= uint64(piston%2*8+(j+8-distance/8)%8) << (8 * j)
			}
			ctx.AppendDatum(operand.U64(pattern))
		}
	}
	return patterns
}

// size returns the number of bytes in a vector.
func (g *avx2) size() int { return 8 * g.ways }

func (g *avx2) lane(i int) operand.Op { return g.stored(i) }

func (g *avx2) savedEffect(x int) operand.Mem { return g.scratch.Offset((lanes + x) * g.size()) }

func (g *avx2) enter() {
	aligned := g.GP64()
	g.LEAQ(g.AllocLocal((scratchVectors+1)*g.size()).Offset(g.size()-1), aligned)
	g.ANDQ(operand.I8(-g.size()), aligned)
	g.scratch = operand.Mem{Base: aligned}
}

func (g *avx2) leave() {
	g.Comment("A state left on the stack would outlive a knot")
	zero := g.take()
	g.xor(g.reg(zero), g.reg(zero), g.reg(zero))
	for i := range scratchVectors {
		g.move(g.reg(zero), g.scratch.Offset(i*g.size()))
	}
	g.release(zero)
}

// spill uses the copy on the stack, which lasts only until the next permutation.
// That is enough, since the chaining values of four pistons fit in one block.
func (g *avx2) spill(i int) operand.Mem {
	v, to := g.take(), g.scratch.Offset(i*g.size())
	g.move(g.lane(i), g.reg(v))
	g.move(g.reg(v), to)
	g.release(v)
	return to
}

func (g *avx2) addToAll(from operand.Mem, i int) {
	v := g.take()
	g.VPBROADCASTQ(from, g.reg(v))
	g.addToLane(v, i)
	g.release(v)
}

// permute carries the parities from each round to the next, and so sums the
// first ones itself.
func (g *avx2) permute() {
	var c [5]vec
	for x := range 5 {
		c[x] = g.take()
		g.move(g.stored(lane(x, 0)), g.reg(c[x]))
		for y := 1; y < 5; y++ {
			g.xor(g.stored(lane(x, y)), g.reg(c[x]), g.reg(c[x]))
		}
	}
	g.eachRounds(2, func(rc operand.Mem) {
		g.round(g.scratch, g.state, c, rc)
		g.round(g.state, g.scratch, c, rc.Offset(8))
	})
	g.release(c[:]...)
}

// round takes the parities of in from c, and leaves those of out there.
//
// χ trails ρ by a row, so that it has work while the rotations finish. Two rows
// and the parities fill the registers: so θ's effect stays in those of c only
// until χ begins, and is then read from the stack.
func (g *avx2) round(out, in operand.Mem, c [5]vec, rc operand.Mem) {
	d := g.theta(c)
	b := g.rhoPi(in, 0, &d)
	for y := range 5 {
		var next [5]vec
		switch {
		case y == 0:
			next = g.rhoPi(in, 1, &d)
		case y < 4:
			next = g.rhoPi(in, y+1, nil)
		}
		g.chi(out, y, b, c, rc)
		b = next
	}
}

// theta returns what θ adds to each column, in the registers of the parities.
func (g *avx2) theta(c [5]vec) (d [5]vec) {
	g.Comment("θ")
	var rotated [5]vec
	for x := range 5 {
		rotated[x] = g.take()
		g.rotate(1, c[(x+1)%5], rotated[x])
	}
	for x := range 5 {
		d[x] = c[(x+4)%5]
		g.xor(g.reg(rotated[x]), g.reg(d[x]), g.reg(d[x]))
		g.move(g.reg(d[x]), g.savedEffect(x))
	}
	g.release(rotated[:]...)
	return d
}

// rhoPi returns row y as χ needs it. If d is nil, it uses the saved copy.
func (g *avx2) rhoPi(in operand.Mem, y int, d *[5]vec) (b [5]vec) {
	g.Comment(rowComment("ρ and π", y))
	for x := range 5 {
		from := pi(x, y)
		b[x] = g.take()
		effect := b[x]
		if d != nil {
			effect = d[from%5]
		} else {
			g.move(g.savedEffect(from%5), g.reg(effect))
		}
		g.xor(in.Offset(from*g.size()), g.reg(effect), g.reg(b[x]))
		if rho[from] != 0 {
			g.rotate(rho[from]%64, b[x], b[x])
		}
	}
	return b
}

// chi finishes row y, with ι if it is the first, and adds it to the parities.
func (g *avx2) chi(out operand.Mem, y int, b, c [5]vec, rc operand.Mem) {
	g.Comment(rowComment("χ", y))
	t := g.take()
	for x := range 5 {
		result := g.reg(t)
		if y == 0 {
			result = g.reg(c[x])
		}
		g.VPANDN(g.reg(b[(x+2)%5]), g.reg(b[(x+1)%5]), result)
		g.xor(g.reg(b[x]), result, result)
		if lane(x, y) == 0 {
			g.Comment("ι")
			g.VPBROADCASTQ(rc, g.reg(t))
			g.xor(g.reg(t), result, result)
		}
		g.move(result, out.Offset(lane(x, y)*g.size()))
		if y != 0 {
			g.xor(result, g.reg(c[x]), g.reg(c[x]))
		}
	}
	g.release(t)
	g.release(b[:]...)
}

// rotate rotates left, for which AVX2 has no instruction.
func (g *avx2) rotate(distance int, from, to vec) {
	if pattern, ok := g.byteRotation[distance]; ok {
		g.VPSHUFB(pattern, g.reg(from), g.reg(to))
		return
	}
	t := g.take()
	g.VPSRLQ(operand.U8(64-distance), g.reg(from), g.reg(t))
	if distance == 1 {
		g.VPADDQ(g.reg(from), g.reg(from), g.reg(to)) // more units add than shift
	} else {
		g.VPSLLQ(operand.U8(distance), g.reg(from), g.reg(to))
	}
	g.VPOR(g.reg(t), g.reg(to), g.reg(to))
	g.release(t)
}
