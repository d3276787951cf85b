package main

import (
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// A message gives each piston a run of consecutive lanes, while a vector holds
// one lane of every piston. This file turns one order into the other.

// A tile is a few consecutive lanes of every piston's fragment.
type tile struct {
	first, lanes int
	rate         int // the lanes in a fragment
}

// at returns the place of a piston's part of the tile in a block.
func (t tile) at(block operand.Mem, piston int) operand.Mem {
	return block.Offset(8 * (piston*t.rate + t.first))
}

// tileAt returns the tile that starts at lane i. With four pistons or more it
// is half a vector wide: loads and stores then do one step of the transposition,
// and the spare registers suffice. An odd last lane is a tile by itself.
func (g *x86) tileAt(i, rate int) tile {
	n := max(g.ways/2, min(g.ways, 2))
	if i+n > rate {
		n = 1
	}
	return tile{i, n, rate}
}

// loadTile returns a spare register for each lane of the tile.
func (g *x86) loadTile(t tile, block operand.Mem) []vec {
	if t.lanes == 1 {
		return []vec{g.gather(t, block, 0, g.ways)}
	}
	vs := make([]vec, t.lanes)
	for p := range vs {
		vs[p] = g.take()
		g.VMOVDQU(t.at(block, p), vs[p].sized(t.lanes))
		if t.lanes < g.ways {
			g.insertHigh(t.at(block, p+t.lanes), vs[p], g.ways)
		}
	}
	g.transpose(vs)
	return vs
}

// storeTile is the inverse of loadTile. It overwrites the registers.
func (g *x86) storeTile(t tile, vs []vec, block operand.Mem) {
	if t.lanes == 1 {
		g.scatter(t, vs[0], block, 0, g.ways)
		return
	}
	g.transpose(vs)
	for p, v := range vs {
		g.VMOVDQU(v.sized(t.lanes), t.at(block, p))
		if t.lanes < g.ways {
			g.extractHigh(v, t.at(block, p+t.lanes), g.ways)
		}
	}
}

// The masks that select the low and the high 128 bits of every 256.
var lowHalves, highHalves = reg.K1, reg.K2

func (g *x86) setHalfMasks() {
	r := g.GP32()
	g.MOVL(operand.U32(0b00110011), r)
	g.KMOVW(r, lowHalves)
	g.KNOTW(lowHalves, highHalves)
}

// transpose takes two or four vectors as the rows of square matrices that lie
// side by side, and transposes each matrix.
func (g *x86) transpose(vs []vec) {
	for i := 0; i < len(vs); i += 2 {
		a, b, t := vs[i], vs[i+1], g.take()
		g.VPUNPCKLQDQ(g.reg(b), g.reg(a), g.reg(t))
		g.VPUNPCKHQDQ(g.reg(b), g.reg(a), g.reg(b))
		vs[i] = t
		g.release(a)
	}
	const swapHalves = operand.U8(0b01_00_11_10)
	for i := 0; i+2 < len(vs); i++ {
		a, b, t := g.reg(vs[i]), g.reg(vs[i+2]), g.take()
		g.move(a, g.reg(t))
		g.VPERMQ(swapHalves, b, highHalves, a)
		g.VPERMQ(swapHalves, g.reg(t), lowHalves, b)
		g.release(t)
	}
}

// gather loads a tile of one lane, for the n pistons from p on.
func (g *x86) gather(t tile, block operand.Mem, p, n int) vec {
	if n <= 2 {
		v := g.take()
		g.VMOVQ(t.at(block, p), v.sized(2))
		if n == 2 {
			g.VMOVHPS(t.at(block, p+1), v.sized(2), v.sized(2))
		}
		return v
	}
	low, high := g.gather(t, block, p, n/2), g.gather(t, block, p+n/2, n/2)
	g.insertHigh(high.sized(n/2), low, n)
	g.release(high)
	return low
}

// scatter is the inverse of gather.
func (g *x86) scatter(t tile, v vec, block operand.Mem, p, n int) {
	if n <= 2 {
		g.VMOVQ(v.sized(2), t.at(block, p))
		if n == 2 {
			g.VMOVHPS(v.sized(2), t.at(block, p+1))
		}
		return
	}
	high := g.take()
	g.extractHigh(v, high.sized(n/2), n)
	g.scatter(t, v, block, p, n/2)
	g.scatter(t, high, block, p+n/2, n/2)
	g.release(high)
}

// insertHigh sets the upper half of v, which holds n lanes.
func (g *x86) insertHigh(from operand.Op, v vec, n int) {
	if n == 8 {
		g.VINSERTI64X4(operand.U8(1), from, v.sized(n), v.sized(n))
	} else {
		g.VINSERTI128(operand.U8(1), from, v.sized(n), v.sized(n))
	}
}

// extractHigh copies the upper half of v, which holds n lanes.
func (g *x86) extractHigh(v vec, to operand.Op, n int) {
	if n == 8 {
		g.VEXTRACTI64X4(operand.U8(1), v.sized(n), to)
	} else {
		g.VEXTRACTI128(operand.U8(1), v.sized(n), to)
	}
}
