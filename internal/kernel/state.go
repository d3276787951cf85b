package kernel

const vectorRounds = 12

// A State holds the pistons of one shape in the layout of one kernel.
//
// Each lane takes one uint64, whatever its size. Pistons are stored in groups
// of Ways, and a group lane by lane, so that one vector load fetches the same
// lane of every piston in the group.
type State struct {
	words  []uint64
	shape  Shape
	kernel Kernel
}

// NewState returns a state that lives in words, which must have the length
// shape.Words(). The kernel must be one of Available(shape).
func NewState(k Kernel, shape Shape, words []uint64) State {
	if len(words) != shape.Words() || shape.Pistons%k.Ways() != 0 {
		panic("kernel: state does not fit its shape")
	}
	return State{words: words, shape: shape, kernel: k}
}

// Piston returns the lanes of piston i: lane j is lanes[j*stride].
func (s *State) Piston(i int) (lanes []uint64, stride int) {
	ways := s.kernel.Ways()
	inGroup := i & (ways - 1)
	return s.words[(i-inGroup)*Lanes+inGroup:], ways
}

// Wipe sets every lane to zero.
func (s *State) Wipe() { clear(s.words) }

// Permute applies the permutation to every piston.
func (s *State) Permute() {
	for w := s.words; len(w) > 0; w = w[Lanes:] {
		Permute((*[Lanes]uint64)(w), s.shape.Width, s.shape.Rounds)
	}
}
