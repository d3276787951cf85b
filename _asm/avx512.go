package main

import (
	"fmt"

	"github.com/mmcloughlin/avo/attr"
	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
)

// avx512 keeps the state in 25 of the 32 vector registers. The spare ones are
// the lowest seven, which the shorter VEX instructions can reach too.
type avx512 struct {
	*x86
	home layout[operand.Op]
}

// Truth tables for VPTERNLOGQ c, b, a, which leaves its result in a.
const (
	ternA, ternB, ternC = 0xF0, 0xCC, 0xAA

	ternXor = operand.U8(ternA ^ ternB ^ ternC)
	ternChi = operand.U8(ternA ^ ternC&^ternB)
)

func newAVX512(ctx *build.Context, ways int) *x86 {
	g := avx512{x86: &x86{writer: writer{Context: ctx, name: fmt.Sprint("AVX512x", ways)}, ways: ways, evex: true}}
	const spares = 32 - lanes
	for v := range vec(spares) {
		g.release(v)
	}
	for i := range g.home {
		g.home[i] = g.reg(vec(spares + i))
	}
	g.isa = g
	return g.x86
}

func (g avx512) lane(i int) operand.Op { return g.home[i] }

func (g avx512) enter() {
	g.Attributes(attr.NOSPLIT)
	if g.ways == 8 {
		g.setHalfMasks()
	}
	for i := range lanes {
		g.moveLane(g.stored(i), g.lane(i))
	}
}

func (g avx512) leave() {
	for i := range lanes {
		g.moveLane(g.lane(i), g.stored(i))
	}
}

func (g avx512) spill(i int) operand.Mem {
	g.moveLane(g.lane(i), g.stored(i))
	return g.stored(i)
}

func (g avx512) addToAll(from operand.Mem, i int) { g.VPXORQ_BCST(from, g.lane(i), g.lane(i)) }

// moveLane loads or stores one lane of every piston.
func (g *x86) moveLane(from, to operand.Op) {
	if g.ways == 1 {
		g.VMOVQ(from, to)
	} else {
		g.move(from, to)
	}
}

func (g avx512) permute() { g.eachRounds(layoutPeriod, g.rounds) }

func (g avx512) rounds(rc operand.Mem) {
	a := g.home
	for i := range layoutPeriod {
		b := a.next()
		d := g.theta(a)
		// χ trails by a row, so that it has work while the rotations finish.
		g.rhoPi(b, a, d, 0)
		for y := range 5 {
			if y < 4 {
				g.rhoPi(b, a, d, y+1)
			}
			g.chi(b, y)
			if y == 0 {
				g.Comment("ι")
				g.VPXORQ_BCST(rc.Offset(8*i), b[0], b[0])
			}
		}
		g.release(d[:]...)
		a = b
	}
}

// theta returns what θ adds to each column. VPTERNLOGQ could add the two
// parities to a lane directly, but Zen 5 runs a plain XOR faster.
func (g avx512) theta(a layout[operand.Op]) (d [5]vec) {
	g.Comment("θ")
	var c [5]vec
	for x := range 5 {
		c[x] = g.take()
		g.move(a[lane(x, 0)], g.reg(c[x]))
		g.VPTERNLOGQ(ternXor, a[lane(x, 2)], a[lane(x, 1)], g.reg(c[x]))
	}
	for x := range 5 {
		g.VPTERNLOGQ(ternXor, a[lane(x, 4)], a[lane(x, 3)], g.reg(c[x]))
	}
	t := g.take()
	for i, x := range thetaOrder {
		left, right := c[(x+4)%5], c[(x+1)%5]
		if d[x] = left; i == 0 {
			d[x] = g.take()
		}
		g.VPROLQ(operand.U8(1), g.reg(right), g.reg(t))
		g.xor(g.reg(t), g.reg(left), g.reg(d[x]))
	}
	g.release(t, c[4])
	return d
}

// rhoPi fills row y of b from the lanes of a, adding θ's effect on the way.
func (g avx512) rhoPi(b, a layout[operand.Op], d [5]vec, y int) {
	g.Comment(rowComment("ρ and π", y))
	waiting := g.take()
	for _, x := range rowOrder(y) {
		from, to := pi(x, y), b[lane(x, y)]
		if x == 0 && y != 0 {
			g.xor(g.reg(d[from%5]), a[from], g.reg(waiting))
			continue
		}
		g.xor(g.reg(d[from%5]), a[from], to)
		if rho[from] != 0 {
			g.VPROLQ(operand.U8(rho[from]%64), to, to)
		}
	}
	if y != 0 { // row 0 stays in its registers
		g.VPROLQ(operand.U8(rho[pi(0, y)]%64), g.reg(waiting), b[lane(0, y)])
	}
	g.release(waiting)
}

// chi works in place, with copies of the two lanes that the row wraps around to.
func (g avx512) chi(b layout[operand.Op], y int) {
	g.Comment(rowComment("χ", y))
	var row [7]operand.Op
	copy(row[:5], b[lane(0, y):])
	copies := []vec{g.take(), g.take()}
	for x, v := range copies {
		row[5+x] = g.reg(v)
		g.move(row[x], row[5+x])
	}
	for x := range 5 {
		g.VPTERNLOGQ(ternChi, row[x+2], row[x+1], row[x])
	}
	g.release(copies...)
}
