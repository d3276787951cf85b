package main

import (
	"fmt"

	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/pass"
	"github.com/mmcloughlin/avo/printer"
	"github.com/mmcloughlin/avo/reg"
)

// A generator writes the three functions of an amd64 kernel. Their declarations
// and contracts are in internal/kernel.
type generator interface {
	permuteFunc()
	blocksFunc()
	knotFunc()
}

// The parameters that follow the state and the round constants.
const (
	blocksParams = ", op int, out, in *byte, n, stride int"
	knotParams   = ", eom uint64"
)

func amd64() ([]byte, error) {
	ctx := build.NewContext()
	ctx.ConstraintExpr("!purego")
	write := func(g generator) {
		g.permuteFunc()
		g.blocksFunc()
		g.knotFunc()
	}
	for _, ways := range []int{1, 2, 4, 8} {
		write(newAVX512(ctx, ways))
	}
	rotations := byteRotations(ctx)
	write(newAVX2(ctx, 4, rotations))
	write(newAVX2(ctx, 2, rotations))
	write(newBMI(ctx, lake))
	write(newBMI(ctx, river))

	file, err := ctx.Result()
	if err != nil {
		return nil, err
	}
	if err := pass.Compile.Execute(file); err != nil {
		return nil, err
	}
	return printer.NewGoAsm(printer.Config{Name: generatorName}).Print(file)
}

// A writer is what the vector and the scalar generators have in common.
type writer struct {
	*build.Context
	name string // of the kernel

	state  operand.Mem // of the function being written
	labels int
}

// begin starts a function that takes the state, the round constants and params.
func (g *writer) begin(verb, params string) {
	g.Function(verb + g.name)
	g.SignatureExpr("func(state *byte, rc []uint64" + params + ")")
	g.state, g.labels = operand.Mem{Base: g.param("state")}, 0
}

func (g *writer) param(name string) reg.Register { return g.Load(g.Param(name), g.GP64()) }

// eachRounds writes a loop over the round constants, n at a time.
func (g *writer) eachRounds(n int, body func(rc operand.Mem)) {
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

// jumpTo goes to the label that is named after the operation in op, or falls
// through for the first operation.
func (g *writer) jumpTo(op operand.Op) {
	for _, o := range operations[1:] {
		g.CMPQ(op, operand.U8(o))
		g.JEQ(operand.LabelRef(o.String()))
	}
}

// prefetch asks for size bytes of the block after the one at base. A
// connection's buffers come from the system or from another core, and the
// processor cannot look past a whole permutation to see what will be loaded
// next. A prefetch never faults.
func (g *writer) prefetch(base, stride reg.Register, size int) {
	const cacheLine = 64
	for at := 0; at < size; at += cacheLine {
		g.PREFETCHT0(operand.Mem{Base: base, Index: stride, Scale: 1, Disp: at})
	}
}
