package main

import (
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// An isa is the part of a vector kernel that depends on the instruction set.
type isa interface {
	// enter and leave begin and end a function.
	enter()
	leave()
	// lane returns the register or memory that holds lane i between rounds.
	lane(i int) operand.Op
	// permute applies a round for each of the function's round constants.
	permute()
	// spill copies lane i to memory that a change of the lane leaves alone.
	spill(i int) operand.Mem
	// addToAll adds the word at from to lane i of every piston.
	addToAll(from operand.Mem, i int)
}

// An x86 writes the functions of one vector kernel. A vector holds the same lane
// of each of its pistons.
type x86 struct {
	writer
	isa
	ways  int
	evex  bool
	spare []vec // registers that hold nothing now
}

func (g *x86) function(verb, params string, body func()) {
	g.begin(verb, params)
	g.enter()
	body()
	g.leave()
	g.VZEROUPPER()
	g.RET()
}

// stored returns the place of lane i in the caller's state.
func (g *x86) stored(i int) operand.Mem { return g.state.Offset(8 * g.ways * i) }

func (g *x86) permuteFunc() { g.function("permute", "", g.permute) }

// blocksFunc writes the bulk loop, which permutes and then takes in a whole
// block, n times. The last block is left without its offsets, since only the
// caller knows what else goes into it.
func (g *x86) blocksFunc() {
	g.function("blocks", blocksParams, func() {
		op, out, in := g.param("op"), g.param("out"), g.param("in")
		n, stride := g.param("n"), g.param("stride")

		g.Label("block")
		g.prefetch(in, stride, 8*g.ways*squeezeLanes)
		g.prefetch(out, stride, 8*g.ways*squeezeLanes)
		g.permute()
		g.jumpTo(op)
		for _, o := range operations {
			g.Label(o.String())
			g.block(o, operand.Mem{Base: out}, operand.Mem{Base: in})
			g.DECQ(n)
			g.JZ(operand.LabelRef("done"))
			g.addOffsets(o.offsets(lake))
			g.ADDQ(stride, in)
			g.ADDQ(stride, out)
			g.JMP(operand.LabelRef("block"))
		}
		g.Label("done")
	})
}

// block is Piston.Crypt or Piston.Inject on a whole fragment of every piston.
func (g *x86) block(op operation, out, in operand.Mem) {
	for i := 0; i < op.rate(lake); {
		t := g.tileAt(i, op.rate(lake))
		vs := g.loadTile(t, in)
		for j, x := range vs {
			state, y := g.lane(i+j), g.take()
			g.xor(state, g.reg(x), g.reg(y))
			if op == unwrap {
				g.move(g.reg(x), state) // either way, the state keeps the ciphertext
			} else {
				g.move(g.reg(y), state)
			}
			g.release(x)
			vs[j] = y
		}
		if op != absorb {
			g.storeTile(t, vs, out)
		}
		g.release(vs...)
		i += t.lanes
	}
}

// addOffsets adds the same fragment offsets to every piston.
func (g *x86) addOffsets(offsets uint64) {
	r, v := g.GP64(), g.take()
	g.MOVQ(operand.U64(offsets), r)
	g.VMOVQ(r, v.sized(2))
	g.VPBROADCASTQ(v.sized(2), g.reg(v))
	g.xor(g.lane(offsetsLane), g.reg(v), g.reg(v))
	g.move(g.reg(v), g.lane(offsetsLane))
	g.release(v)
}

// knotFunc writes the end of a message, for an instance whose pistons all fit
// in one vector: Motorist.MakeKnot, and the Spark that precedes the tag.
func (g *x86) knotFunc() {
	g.function("knot", knotParams, func() {
		g.addOffsets(lake.offsets(chainLanes, 0, 0, 0))
		g.permute()

		g.Comment("The chaining values pass through memory, to be broadcast")
		var chain [chainLanes]operand.Mem
		for i := range chain {
			chain[i] = g.spill(i)
		}
		i := 0
		for piston := range g.ways {
			for _, words := range chain {
				if i == absorbLanes {
					g.addOffsets(lake.offsets(0, 0, 0, i))
					g.permute()
					i = 0
				}
				g.addToAll(words.Offset(8*piston), i)
				i++
			}
		}

		g.Comment("Piston 0 alone has eom in place of noTag")
		g.addOffsets(lake.offsets(0, 0, 0, i) | noTag)
		eom, v := g.param("eom"), g.take()
		g.XORQ(operand.U32(noTag), eom)
		g.VMOVQ(eom, v.sized(2))
		g.addToLane(v, offsetsLane)
		g.release(v)
		g.permute()
	})
}

// A vec is the number of a vector register. They are assigned by hand, because
// the rounds need every one.
type vec int

// sized returns the narrowest form of v that holds n lanes.
func (v vec) sized(n int) reg.Register {
	spec := map[int]reg.Spec{1: reg.S128, 2: reg.S128, 4: reg.S256, 8: reg.S512}[n]
	return reg.Vector.Lookup(reg.Index(v), spec)
}

// reg returns the form of v that holds a lane of every piston.
func (g *x86) reg(v vec) reg.Register { return v.sized(g.ways) }

func (g *x86) take() vec {
	v := g.spare[0]
	g.spare = g.spare[1:]
	return v
}

func (g *x86) release(vs ...vec) { g.spare = append(g.spare, vs...) }

// addToLane adds v to lane i, and may overwrite v.
func (g *x86) addToLane(v vec, i int) {
	if operand.IsRegister(g.lane(i)) {
		g.xor(g.reg(v), g.lane(i), g.lane(i))
		return
	}
	g.xor(g.lane(i), g.reg(v), g.reg(v))
	g.move(g.reg(v), g.lane(i))
}

// move and xor choose the encoding: only EVEX reaches the upper 16 registers.

func (g *x86) move(from, to operand.Op) {
	if g.evex {
		g.VMOVDQU64(from, to)
	} else {
		g.VMOVDQU(from, to)
	}
}

func (g *x86) xor(a, b, to operand.Op) {
	if g.evex {
		g.VPXORQ(a, b, to)
	} else {
		g.VPXOR(a, b, to)
	}
}
