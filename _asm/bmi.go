package main

import (
	"fmt"

	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// bmi writes a kernel for one piston in the general registers, with BMI's ANDN
// and RORX, which leave their inputs alone. Rounds go back and forth between
// the caller's state and a copy on the stack.
type bmi struct {
	writer
	sizes
	scratch operand.Mem

	// The registers of a round. They are assigned by hand, and leave three for
	// the state's address and the loop over the round constants.
	c, d [5]reg.Register
	t    reg.Register

	// The instructions, at the size of a lane.
	mov, xor   func(from, to operand.Op)
	andn, rorx func(a, b, to operand.Op)
}

func newBMI(ctx *build.Context, s sizes) *bmi {
	g := &bmi{writer: writer{Context: ctx, name: fmt.Sprint("BMI", 8*s.lane*lanes)}, sizes: s}
	sized := reg.GPPhysical.As64
	g.mov, g.xor, g.andn, g.rorx = g.MOVQ, g.XORQ, g.ANDNQ, g.RORXQ
	if s.lane == 4 {
		sized = reg.GPPhysical.As32
		g.mov, g.xor, g.andn, g.rorx = g.MOVL, g.XORL, g.ANDNL, g.RORXL
	}
	for x := range 5 {
		g.c[x] = sized([]reg.GPPhysical{reg.RSI, reg.RDI, reg.R8, reg.R9, reg.R10}[x])
		g.d[x] = sized([]reg.GPPhysical{reg.R11, reg.R12, reg.R13, reg.R14, reg.R15}[x])
	}
	g.t = sized(reg.RBX)
	return g
}

// at returns the place of lane i in a state or a fragment.
func (g *bmi) at(base operand.Mem, i int) operand.Mem { return base.Offset(g.lane * i) }

func (g *bmi) function(verb, params string, body func()) {
	const xmmSize = 16
	size := (g.lane*lanes + xmmSize - 1) &^ (xmmSize - 1)
	g.begin(verb, params)
	g.scratch = g.AllocLocal(size)
	body()
	g.Comment("A state left on the stack would outlive a knot")
	g.XORPS(reg.X0, reg.X0)
	for at := 0; at < size; at += xmmSize {
		g.MOVUPS(reg.X0, g.scratch.Offset(at))
	}
	g.RET()
}

func (g *bmi) permuteFunc() { g.function("permute", "", g.permute) }

func (g *bmi) permute() {
	for x := range 5 {
		g.mov(g.at(g.state, lane(x, 4)), g.c[x])
	}
	g.eachRounds(2, func(rc operand.Mem) {
		g.round(g.scratch, g.state, rc)
		g.round(g.state, g.scratch, rc.Offset(8))
	})
}

// round finds the last row of in also in c, and leaves that of out there, so
// that θ need not wait for the latest stores.
func (g *bmi) round(out, in, rc operand.Mem) {
	g.theta(in)
	for y := range 5 {
		g.chi(out, y, g.rhoPi(in, y), rc)
	}
}

// theta turns c into the parities, and sets d to what θ adds to each column.
func (g *bmi) theta(in operand.Mem) {
	g.Comment("θ")
	for y := range 4 {
		for x := range 5 {
			g.xor(g.at(in, lane(x, y)), g.c[x])
		}
	}
	for x := range 5 {
		g.rotate(1, g.c[(x+1)%5], g.d[x])
		g.xor(g.c[(x+4)%5], g.d[x])
	}
}

// rhoPi returns row y as χ needs it: in c, or in d once no later row needs that.
func (g *bmi) rhoPi(in operand.Mem, y int) (b [5]reg.Register) {
	g.Comment(rowComment("ρ and π", y))
	for x := range 5 {
		from := pi(x, y)
		if y < 4 {
			b[x] = g.c[x]
			g.mov(g.at(in, from), b[x])
			g.xor(g.d[from%5], b[x])
		} else {
			b[x] = g.d[from%5]
			g.xor(g.at(in, from), b[x])
		}
		if rho[from] != 0 {
			g.rotate(rho[from], b[x], b[x])
		}
	}
	return b
}

// chi finishes row y, with ι if it is the first.
func (g *bmi) chi(out operand.Mem, y int, b [5]reg.Register, rc operand.Mem) {
	g.Comment(rowComment("χ", y))
	for x := range 5 {
		result := g.t
		if y == 4 {
			result = g.c[x]
		}
		g.andn(b[(x+2)%5], b[(x+1)%5], result)
		g.xor(b[x], result)
		if lane(x, y) == 0 {
			g.Comment("ι")
			g.xor(rc, result)
		}
		g.mov(result, g.at(out, lane(x, y)))
	}
}

// rotate rotates left.
func (g *bmi) rotate(distance int, from, to reg.Register) {
	w := 8 * g.lane
	g.rorx(operand.U8(w-distance%w), from, to)
}

// blocksFunc writes the loop of x86.blocksFunc for one piston. The rounds leave
// no register for its variables, which stay in the function's arguments. The
// garbage collector reads those after a fault, so none may pass its buffer's end.
func (g *bmi) blocksFunc() {
	g.function("blocks", blocksParams, func() {
		g.Label("block")
		g.permute()
		out, in, stride := g.param("out"), g.param("in"), g.param("stride")
		g.prefetch(in, stride, g.lane*g.squeeze)
		g.prefetch(out, stride, g.lane*g.squeeze)
		g.jumpTo(g.param("op"))
		for _, o := range operations {
			g.Label(o.String())
			g.block(o, operand.Mem{Base: out}, operand.Mem{Base: in})
			g.DECQ(g.argument("n"))
			g.JZ(operand.LabelRef("done"))
			g.addOffsets(o.offsets(g.sizes))
			g.ADDQ(stride, g.argument("in"))
			g.ADDQ(stride, g.argument("out"))
			g.JMP(operand.LabelRef("block"))
		}
		g.Label("done")
	})
}

// argument returns the place of a parameter in the caller's frame.
func (g *bmi) argument(name string) operand.Mem {
	p, err := g.Param(name).Resolve()
	if err != nil {
		panic(err)
	}
	return p.Addr
}

// block is Piston.Crypt or Piston.Inject on a whole fragment.
func (g *bmi) block(op operation, out, in operand.Mem) {
	x, sum := g.c[0], g.c[1]
	for i := range op.rate(g.sizes) {
		state := g.at(g.state, i)
		g.mov(state, sum)
		if op == unwrap {
			g.mov(g.at(in, i), x)
			g.xor(x, sum)
			g.mov(x, state) // either way, the state keeps the ciphertext
		} else {
			g.xor(g.at(in, i), sum)
			g.mov(sum, state)
		}
		if op != absorb {
			g.mov(sum, g.at(out, i))
		}
	}
}

// addOffsets adds a whole lane: a narrower store would stall the next load.
func (g *bmi) addOffsets(offsets uint64) {
	g.MOVL(operand.U32(offsets), g.t.(reg.GP).As32())
	g.xor(g.t, g.at(g.state, offsetsLane))
}

// knotFunc writes the end of a message, as x86.knotFunc does.
func (g *bmi) knotFunc() {
	g.function("knot", knotParams, func() {
		g.addOffsets(g.offsets(g.chain, 0, 0, 0))
		g.permute()

		g.Comment("A lone piston's chaining value is added to itself")
		g.xor(g.t, g.t)
		for i := range g.chain {
			g.mov(g.t, g.at(g.state, i))
		}
		g.addOffsets(g.offsets(0, 0, 0, g.chain))
		g.Load(g.Param("eom"), g.t.(reg.GP).As64())
		g.xor(g.t, g.at(g.state, offsetsLane))
		g.permute()
	})
}
