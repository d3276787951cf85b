package permutation

import (
	"fmt"
	"slices"

	"github.com/keyaknet/keyaknet/internal/kernel"
)

var widths = []int{25, 50, 100, 200, 400, 800, 1600}

// A Permutation is Keccak-p at one width and number of rounds. It holds no
// state, and can be copied, compared and shared. The zero value is invalid.
type Permutation struct {
	width, rounds int
}

// KeccakF returns Keccak-f[width], which has 12 rounds at width 25, and two
// more at each doubling: 24 at width 1600.
func KeccakF(width int) (Permutation, error) {
	return KeccakP(width, kernel.FullRounds(width))
}

// KeccakP returns Keccak-p[width, rounds]: the last rounds of Keccak-f[width].
// As in FIPS 202, there may be more of them than Keccak-f has.
func KeccakP(width, rounds int) (Permutation, error) {
	if !slices.Contains(widths, width) {
		return Permutation{}, fmt.Errorf("permutation: width of %d bits: use one of %v", width, widths)
	}
	if rounds < 1 {
		return Permutation{}, fmt.Errorf("permutation: %d rounds: use 1 or more", rounds)
	}
	return Permutation{width, rounds}, nil
}

// Width returns the number of bits in a state.
func (p Permutation) Width() int { return p.width }

// Rounds returns the number of rounds.
func (p Permutation) Rounds() int { return p.rounds }

// Size returns the number of bytes that hold a state: the width, rounded up.
func (p Permutation) Size() int { return (p.width + 7) / 8 }

// String returns the name of the permutation, such as "Keccak-p[1600,12]".
func (p Permutation) String() string { return fmt.Sprintf("Keccak-p[%d,%d]", p.width, p.rounds) }

// Apply permutes state in place, in a time that does not depend on its content.
// Bit i of the state is bit i%8 of byte i/8. At widths 25, 50 and 100 the spare
// bits of the last byte are ignored, and set to zero.
//
// Apply panics unless state has exactly [Permutation.Size] bytes.
func (p Permutation) Apply(state []byte) {
	if p == (Permutation{}) {
		panic("permutation: the zero Permutation: make one with KeccakF or KeccakP")
	}
	if len(state) != p.Size() {
		panic(fmt.Sprintf("permutation: state of %d bytes: %v takes %d", len(state), p, p.Size()))
	}
	kernel.Permute(state, p.width, p.rounds)
}
