package main

import "fmt"

const lanes = 25

// lane returns the index of lane (x, y). Coordinates wrap around.
func lane(x, y int) int { return x%5 + 5*(y%5) }

// rho holds the distance by which ρ rotates each lane, before it is reduced
// modulo the size of a lane.
var rho = func() (r [lanes]int) {
	x, y := 1, 0
	for t := range 24 {
		r[lane(x, y)] = (t + 1) * (t + 2) / 2
		x, y = y, (2*x+3*y)%5
	}
	return r
}()

// pi returns the lane that π moves to (x, y).
func pi(x, y int) int { return lane(x+3*y, x) }

// thetaOrder lists the columns so that θ needs only one register beyond the
// five parities. D[x] reads C[x−1] and C[x+1]; in this order every D but the
// first is the last to read its C[x−1], and can take that register.
var thetaOrder = [5]int{0, 2, 4, 1, 3}

// A layout says which register holds each lane, for the kernels that keep the
// state in registers.
//
// Each row of a round's output is made from five lanes, one of every column,
// and lane (x, y) takes the register of the one from column x. So π costs no
// instruction, and after layoutPeriod rounds every lane is back where it began.
type layout[Register any] [lanes]Register

const layoutPeriod = 4

// next returns the layout after one more round.
func (l layout[Register]) next() (next layout[Register]) {
	for y := range 5 {
		for x := range 5 {
			from := pi(x, y)
			next[lane(from%5, y)] = l[from]
		}
	}
	return next
}

// rowOrder lists the lanes of output row y so that each is written to a
// register that has been read. The exception is the first, x = 0, which has to
// wait in a spare register until the other four are done.
func rowOrder(y int) (order [5]int) {
	for i := range order {
		order[i] = i * max(3*y%5, 1) % 5
	}
	return order
}

// The sizes that Lake, Sea, Ocean and Lunar Keyak share, in lanes.
const (
	squeezeLanes = 21 // Rs
	absorbLanes  = 24 // Ra
	chainLanes   = 4  // c′

	offsetsLane = absorbLanes // holds the four fragment offsets
)

// sizes are those of the named instances of one width: a lane in bytes, and the
// others in lanes. Ra is absorbLanes at both widths.
type sizes struct{ lane, squeeze, chain int }

var (
	lake  = sizes{lane: 8, squeeze: squeezeLanes, chain: chainLanes}
	river = sizes{lane: 4, squeeze: 17, chain: 8}
)

// offsets returns the lane that records a block's fragments, given in lanes.
func (s sizes) offsets(eom, cryptEnd, injectStart, injectEnd int) uint64 {
	return uint64(s.lane) * uint64(eom|cryptEnd<<8|injectStart<<16|injectEnd<<24)
}

// noTag is the EOM offset of a piston from which no tag is taken.
const noTag = 0xFF

// An operation is what a loop does with each block. The values are those of
// the type of the same name in internal/kernel.
type operation int

const (
	wrap operation = iota
	unwrap
	absorb
)

var operations = [...]operation{wrap, unwrap, absorb}

func (op operation) String() string { return [...]string{"wrap", "unwrap", "absorb"}[op] }

// rate returns the number of lanes that each piston takes from a whole block.
func (op operation) rate(s sizes) int {
	if op == absorb {
		return absorbLanes
	}
	return s.squeeze
}

// offsets returns the offsets of a whole block that is not a message's last.
func (op operation) offsets(s sizes) uint64 {
	if op == absorb {
		return s.offsets(0, 0, 0, absorbLanes)
	}
	return s.offsets(0, s.squeeze, s.squeeze, s.squeeze)
}

func rowComment(steps string, y int) string { return fmt.Sprintf("%s, row %d", steps, y) }
