package main

import (
	"fmt"

	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/pass"
	"github.com/mmcloughlin/avo/printer"
	"github.com/mmcloughlin/avo/reg"
)

// An isa is the part of an amd64 kernel that depends on the instruction set.
type isa interface {
	// enter and leave begin and end a function.
	enter()
	leave()
	// lane returns the register or memory that holds lane i between rounds.
	lane(i int) operand.Op
	// permute applies a round for each of the function's round constants.
	permute()
}

// An x86 writes the functions of one kernel. A vector holds the same lane of
// each of its pistons.
type x86 struct {
	*build.Context
	isa
	name  string
	ways  int
	evex  bool
	spare []vec // registers that hold nothing now

	state  operand.Mem // of the function being written
	labels int
}

func amd64() ([]byte, error) {
	ctx := build.NewContext()
	ctx.ConstraintExpr("!purego")
	for _, ways := range []int{1, 2, 4, 8} {
		g := newAVX512(ctx, ways)
		g.permuteFunc()
		g.blocksFunc()
		g.knotFunc()
	}
	g := newAVX2(ctx)
	g.permuteFunc()
	g.blocksFunc()

	file, err := ctx.Result()
	if err != nil {
		return nil, err
	}
	if err := pass.Compile.Execute(file); err != nil {
		return nil, err
	}
	return printer.NewGoAsm(printer.Config{Name: generatorName}).Print(file)
}

// function writes a function that takes the state, the round constants and then
// params. Its declaration and contract are in internal/kernel.
func (g *x86) function(verb, params string, body func()) {
	g.Function(verb + g.name)
	g.SignatureExpr("func(state *byte, rc []uint64" + params + ")")
	g.state, g.labels = operand.Mem{Base: g.param("state")}, 0
	g.enter()
	body()
	g.leave()
	g.VZEROUPPER()
	g.RET()
}

func (g *x86) param(name string) reg.Register { return g.Load(g.Param(name), g.GP64()) }

// stored returns the place of lane i in the caller's state.
func (g *x86) stored(i int) operand.Mem { return g.state.Offset(8 * g.ways * i) }

// eachRounds writes a loop over the round constants, n at a time.
func (g *x86) eachRounds(n int, body func(rc operand.Mem)) {
	rc := g.Load(g.Param("rc").Base(), g.GP64())
	left := g.Load(g.Param("rc").Len(), g.GP64())
	g.labels++
	loop := fmt.Sprint("rounds", g.labels)
	g.Label(loop)
	body(operand.Mem{Base: rc})
	g.ADDQ(operand.U8(8*n), rc)
	g.SUBQ(operand.U8(n), left)
	g.JNZ(operand.LabelRef(loop))
}

func (g *x86) permuteFunc() { g.function("permute", "", g.permute) }

// blocksFunc writes the bulk loop, which permutes and then takes in a whole
// block, n times. The last block is left without its offsets, since only the
// caller knows what else goes into it.
func (g *x86) blocksFunc() {
	g.function("blocks", ", op int, out, in *byte, n, stride int", func() {
		op, out, in := g.param("op"), g.param("out"), g.param("in")
		n, stride := g.param("n"), g.param("stride")

		g.Label("block")
		g.prefetch(in, stride)
		g.prefetch(out, stride)
		g.permute()
		for _, o := range operations[1:] {
			g.CMPQ(op, operand.U8(o))
			g.JEQ(operand.LabelRef(o.String()))
		}
		for _, o := range operations {
			g.Label(o.String())
			g.block(o, operand.Mem{Base: out}, operand.Mem{Base: in})
			g.DECQ(n)
			g.JZ(operand.LabelRef("done"))
			g.addOffsets(o.offsets())
			g.ADDQ(stride, in)
			g.ADDQ(stride, out)
			g.JMP(operand.LabelRef("block"))
		}
		g.Label("done")
	})
}

// prefetch asks for the block after the one at base. A connection's buffers come
// from the system or from another core, and the processor cannot look past a
// whole permutation to see what will be loaded next. A prefetch never faults.
func (g *x86) prefetch(base, stride reg.Register) {
	const cacheLine = 64
	for at := 0; at < g.ways*wrap.rate()*8; at += cacheLine {
		g.PREFETCHT0(operand.Mem{Base: base, Index: stride, Scale: 1, Disp: at})
	}
}

// block is Piston.Crypt or Piston.Inject on a whole fragment of every piston.
func (g *x86) block(op operation, out, in operand.Mem) {
	for i := 0; i < op.rate(); {
		t := g.tileAt(i, op.rate())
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
// in the registers: Motorist.MakeKnot, and the Spark that precedes the tag.
func (g *x86) knotFunc() {
	g.function("knot", ", eom uint64", func() {
		g.addOffsets(offsets(chainLanes, 0, 0, 0))
		g.permute()

		g.Comment("The chaining values pass through memory, to be broadcast")
		for i := range chainLanes {
			g.moveLane(g.lane(i), g.stored(i))
		}
		i := 0
		for piston := range g.ways {
			for j := range chainLanes {
				if i == absorbLanes {
					g.addOffsets(offsets(0, 0, 0, i))
					g.permute()
					i = 0
				}
				g.VPXORQ_BCST(g.stored(j).Offset(8*piston), g.lane(i), g.lane(i))
				i++
			}
		}

		g.Comment("Piston 0 alone has eom in place of noTag")
		g.addOffsets(offsets(0, 0, 0, i) | noTag)
		eom, v := g.param("eom"), g.take()
		g.XORQ(operand.U32(noTag), eom)
		g.VMOVQ(eom, v.sized(2))
		g.xor(g.reg(v), g.lane(offsetsLane), g.lane(offsetsLane))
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
