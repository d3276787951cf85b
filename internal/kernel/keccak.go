package kernel

import "math/bits"

// Lanes is the number of lanes in a Keccak state. Lane (x, y) has index x+5y.
const Lanes = 25

// period is the number of rounds after which the round constants repeat.
const period = 255

// roundConstants holds ι's constant for two periods of round indexes, so that
// up to a period of them can be sliced from any start.
var roundConstants = func() (rc [2 * period]uint64) {
	lfsr := uint8(1)
	for i := range rc {
		for j := range 7 {
			rc[i] |= uint64(lfsr&1) << (1<<j - 1)
			lfsr = lfsr<<1 ^ lfsr>>7*0x71 // x⁸ = x⁶ + x⁵ + x⁴ + 1
		}
	}
	return rc
}()

// FullRounds returns the number of rounds in Keccak-f[width].
func FullRounds(width int) int {
	return 12 + 2*bits.TrailingZeros(uint(width/Lanes))
}

// constants returns those of the last rounds of Keccak-f[width], up to a period
// of them. With more rounds than Keccak-f has, the indexes start below zero.
func constants(width, rounds int) []uint64 {
	end := period + FullRounds(width)
	return roundConstants[end-rounds : end]
}

// Permute applies Keccak-p[width, rounds] to one state, for any width and any
// positive number of rounds. State bit i is bit i%8 of byte i/8.
func Permute(state []byte, width, rounds int) {
	shape := Shape{width, rounds, 1}
	state = state[:shape.Size()]
	k := Best(shape)
	// What precedes a whole period of rounds ends on the same index.
	for n := (rounds-1)%period + 1; rounds > 0; rounds, n = rounds-n, period {
		switch rc := constants(width, n); {
		case k != Go:
			permuteVector(k, &state[0], rc)
		case width%8 == 0:
			permuteUnrolled(state, rc)
		default:
			permuteBits(state, width, rc)
		}
	}
}

// permuteUnrolled applies a round for each constant to a state of whole bytes.
func permuteUnrolled(state []byte, rc []uint64) {
	switch len(state) {
	case 200:
		permute1600((*[200]byte)(state), rc)
	case 100:
		permute800((*[100]byte)(state), rc)
	case 50:
		permute400((*[50]byte)(state), rc)
	default:
		permute200((*[25]byte)(state), rc)
	}
}

// permuteBits serves the widths whose lanes are narrower than a byte. It works
// at every width, and is what the tests hold all other code against.
func permuteBits(state []byte, width int, rc []uint64) {
	var a [Lanes]uint64
	w := width / Lanes
	for i := range width {
		a[i/w] |= uint64(state[i/8]>>(i%8)&1) << (i % w)
	}
	permuteLanes(&a, uint(w), rc)
	clear(state)
	for i := range width {
		state[i/8] |= byte(a[i/w]>>(i%w)&1) << (i % 8)
	}
}

// permuteLanes follows the definition step by step, on lanes of w bits.
func permuteLanes(a *[Lanes]uint64, w uint, rc []uint64) {
	mask := ^uint64(0) >> (64 - w)
	rot := func(v uint64, n uint) uint64 {
		n &= w - 1
		return (v<<n | v>>(w-n)) & mask
	}
	for _, constant := range rc {
		// θ
		var c [5]uint64
		for x := range 5 {
			c[x] = a[x] ^ a[x+5] ^ a[x+10] ^ a[x+15] ^ a[x+20]
		}
		for x := range 5 {
			d := c[(x+4)%5] ^ rot(c[(x+1)%5], 1)
			for y := range 5 {
				a[x+5*y] ^= d
			}
		}
		// ρ and π: every lane but the first lies on one cycle.
		x, y, moving := uint(1), uint(0), a[1]
		for t := range uint(24) {
			x, y = y, (2*x+3*y)%5
			a[x+5*y], moving = rot(moving, (t+1)*(t+2)/2), a[x+5*y]
		}
		// χ
		for y := 0; y < Lanes; y += 5 {
			b := [5]uint64(a[y:])
			for x := range 5 {
				a[x+y] = b[x] ^ b[(x+2)%5]&^b[(x+1)%5]
			}
		}
		// ι
		a[0] ^= constant & mask
	}
}
