package main

import "fmt"

// sha3 writes the arm64 kernel for two pistons, as text: avo knows only amd64.
// The state stays in V0 to V24, and the SHA-3 instructions each do two steps.
type sha3 struct {
	*text
	home layout[neon]
}

// A neon is the number of a vector register.
type neon int

func (v neon) bytes() string { return fmt.Sprintf("V%d.B16", v) }
func (v neon) lanes() string { return fmt.Sprintf("V%d.D2", v) }

// The spare vector registers: five for θ's parities, and two more.
const (
	parities neon = lanes
	spare0   neon = parities + 5
	spare1   neon = parities + 6
)

// The general registers.
const (
	rState, rConstants, rRounds = "R0", "R1", "R2"
	rOp, rOut, rIn, rN, rStride = "R3", "R4", "R5", "R6", "R7"
	rNext, rLeft, rTemp         = "R8", "R9", "R10"
)

func arm64() ([]byte, error) {
	g := sha3{text: newText()}
	for i := range g.home {
		g.home[i] = neon(i)
	}
	g.line("//go:build !purego\n")
	g.line(`#include "textflag.h"`)
	g.function("permute", 32, g.permute)
	g.function("blocks", 72, g.blocks)
	return g.Bytes(), nil
}

func (g sha3) op(format string, args ...any) { g.line("\t"+format, args...) }

func (g sha3) comment(text string) { g.line("\n\t// %s", text) }

// function writes a function whose first arguments are the state and the round
// constants. Its declaration and contract are in internal/kernel.
func (g sha3) function(verb string, argumentSize int, body func()) {
	g.line("\nTEXT ·%sSHA3x2(SB), NOSPLIT, $0-%d", verb, argumentSize)
	g.op("MOVD state+0(FP), %s", rState)
	g.op("MOVD rc_base+8(FP), %s", rConstants)
	g.op("MOVD rc_len+16(FP), %s", rRounds)
	for i, v := range g.home {
		g.op("FMOVQ %d(%s), F%d", 16*i, rState, v)
	}
	body()
	for i, v := range g.home {
		g.op("FMOVQ F%d, %d(%s)", v, 16*i, rState)
	}
	g.op("RET")
}

func (g sha3) permute() {
	g.op("MOVD %s, %s", rConstants, rNext)
	g.op("MOVD %s, %s", rRounds, rLeft)
	g.line("\nrounds:")
	a := g.home
	for range layoutPeriod {
		g.round(a.next(), a)
		a = a.next()
	}
	g.op("SUB $%d, %s", layoutPeriod, rLeft)
	g.op("CBNZ %s, rounds", rLeft)
}

func (g sha3) round(out, in layout[neon]) {
	g.comment("θ")
	var c, d [5]neon
	for x := range 5 {
		c[x] = parities + neon(x)
		g.op("VEOR3 %s, %s, %s, %s", in[lane(x, 0)].bytes(), in[lane(x, 1)].bytes(), in[lane(x, 2)].bytes(), c[x].bytes())
	}
	for x := range 5 {
		g.op("VEOR3 %s, %s, %s, %s", in[lane(x, 3)].bytes(), in[lane(x, 4)].bytes(), c[x].bytes(), c[x].bytes())
	}
	for i, x := range thetaOrder {
		left, right := c[(x+4)%5], c[(x+1)%5]
		if d[x] = left; i == 0 {
			d[x] = spare0
		}
		g.op("VRAX1 %s, %s, %s", right.lanes(), left.lanes(), d[x].lanes())
	}

	for y := range 5 {
		// χ reads the first two lanes again after it has replaced them, so they
		// go to the registers that θ has left.
		b := [5]neon{spare1, c[4], out[lane(2, y)], out[lane(3, y)], out[lane(4, y)]}
		g.comment(rowComment("ρ and π", y))
		for _, x := range rowOrder(y) {
			from := pi(x, y)
			right := (64 - rho[from]%64) % 64 // XAR rotates right
			g.op("VXAR $%d, %s, %s, %s", right, d[from%5].lanes(), in[from].lanes(), b[x].lanes())
		}
		g.comment(rowComment("χ", y))
		for x := range 5 {
			g.op("VBCAX %s, %s, %s, %s", b[(x+1)%5].bytes(), b[(x+2)%5].bytes(), b[x].bytes(), out[lane(x, y)].bytes())
		}
	}

	g.comment("ι")
	g.op("VLD1R.P 8(%s), [%s]", rNext, spare1.lanes())
	g.xor(spare1, out[0], out[0])
}

func (g sha3) xor(a, b, to neon) { g.op("VEOR %s, %s, %s", a.bytes(), b.bytes(), to.bytes()) }

// blocks writes the same bulk loop as [x86.blocksFunc].
func (g sha3) blocks() {
	for i, arg := range [][2]string{{"op", rOp}, {"out", rOut}, {"in", rIn}, {"n", rN}, {"stride", rStride}} {
		g.op("MOVD %s+%d(FP), %s", arg[0], 32+8*i, arg[1])
	}
	g.line("\nblock:")
	g.permute()
	for _, op := range operations[1:] {
		g.op("CMP $%d, %s", op, rOp)
		g.op("BEQ %s", op)
	}
	for _, op := range operations {
		g.line("\n%s:", op)
		for i := 0; i < op.rate(lake); i += 2 {
			g.tile(op, i, min(2, op.rate(lake)-i))
		}
		g.op("SUB $1, %s", rN)
		g.op("CBZ %s, done", rN)
		g.op("MOVD $%#x, %s", op.offsets(lake), rTemp)
		g.op("VDUP %s, %s", rTemp, spare0.lanes())
		g.xor(spare0, g.home[offsetsLane], g.home[offsetsLane])
		g.op("ADD %s, %s", rStride, rIn)
		g.op("ADD %s, %s", rStride, rOut)
		g.op("B block")
	}
	g.line("\ndone:")
}

// tile takes in n lanes of both pistons' fragments, from lane i on.
func (g sha3) tile(op operation, i, n int) {
	byPiston, byLane, result := [2]neon{spare0, spare1}, [2]neon{parities, parities + 1}, [2]neon{parities + 2, parities + 3}
	move := [...]string{1: "FMOVD", 2: "FMOVQ"}[n]
	for piston, v := range byPiston {
		g.op("%s %d(%s), F%d", move, 8*(piston*op.rate(lake)+i), rIn, v)
	}
	g.transpose(byLane[:n], byPiston)
	for j, x := range byLane[:n] {
		state := g.home[i+j]
		if op == unwrap {
			g.xor(x, state, result[j])
			g.op("VMOV %s, %s", x.bytes(), state.bytes())
		} else {
			g.xor(x, state, state)
			result[j] = state
		}
	}
	if op == absorb {
		return
	}
	g.transpose(byPiston[:], result)
	for piston, v := range byPiston {
		g.op("%s F%d, %d(%s)", move, v, 8*(piston*op.rate(lake)+i), rOut)
	}
}

// transpose fills to with the first columns of the matrix whose rows are from.
func (g sha3) transpose(to []neon, from [2]neon) {
	for j, v := range to {
		g.op("VZIP%d %s, %s, %s", j+1, from[1].lanes(), from[0].lanes(), v.lanes())
	}
}
