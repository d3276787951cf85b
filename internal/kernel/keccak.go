package kernel

import "math/bits"

// Lanes is the number of lanes in a Keccak state. Lane (x, y) has index x+5y.
const Lanes = 25

// period is the number of rounds after which the round constants repeat.
const period = 255

// roundConstants holds ι's constant for every round index modulo the period.
var roundConstants = func() (rc [period]uint64) {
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

// firstRound returns the index, modulo the period, at which Keccak-p starts.
// It ends where Keccak-f does, so with more rounds it starts below zero.
func firstRound(width, rounds int) int {
	return (FullRounds(width) - rounds%period + period) % period
}

// Permute applies Keccak-p[width, rounds] to one state, in plain Go. A lane
// narrower than 64 bits is held in the low bits of its word; the rest are zero.
func Permute(a *[Lanes]uint64, width, rounds int) {
	permuteAnyWidth(a, width, rounds)
}

// permuteAnyWidth follows the definition step by step. It serves the narrow
// widths, and is what the tests hold all other code against.
func permuteAnyWidth(a *[Lanes]uint64, width, rounds int) {
	w := uint(width / Lanes)
	mask := ^uint64(0) >> (64 - w)
	rot := func(v uint64, n uint) uint64 {
		n &= w - 1
		return (v<<n | v>>(w-n)) & mask
	}
	for i, left := firstRound(width, rounds), rounds; left > 0; i, left = (i+1)%period, left-1 {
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
		a[0] ^= roundConstants[i] & mask
	}
}
