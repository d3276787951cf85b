package kernel

import "encoding/binary"

// A State holds the pistons of one shape in the layout of one kernel.
//
// Pistons are stored in groups of Ways. A group takes eight bytes from each of
// its pistons in turn, so that one vector load fetches the same lane of them
// all. A group of one is therefore a plain Keccak state, at any width.
type State struct {
	bytes   []byte
	rc      []uint64 // a constant for each round
	pistons int
	size    uint8 // of one piston, in bytes
	ways    uint8
	kernel  Kernel
}

// NewState returns a state that lives in buf, which must have shape.Size()
// bytes, and runs fastest at a multiple of 64. The kernel must be one of
// Available(shape); the width must be whole bytes, and the rounds 1 to 255.
func NewState(k Kernel, shape Shape, buf []byte) State {
	if len(buf) != shape.Size() || shape.Width%8 != 0 || shape.Rounds < 1 || shape.Rounds > period || !k.runs(shape) {
		panic("kernel: the state, the shape and the kernel do not fit together")
	}
	return State{buf, constants(shape.Width, shape.Rounds), shape.Pistons, uint8(shape.Width / 8), uint8(k.Ways()), k}
}

// Piston returns the state of piston i: its byte j is b[j/8*stride+j%8].
func (s *State) Piston(i int) (b []byte, stride int) {
	inGroup := i & int(s.ways-1)
	return s.bytes[(i-inGroup)*int(s.size)+Word*inGroup:], Word * int(s.ways)
}

// XOR32 adds the four bytes of v, lowest first, at byte j of the pistons from
// first up to end. With more than one way, the bytes must lie in one word.
func (s *State) XOR32(first, end, j int, v uint32) {
	b, size, ways := s.bytes, int(s.size), int(s.ways)
	j = j&^(Word-1)*ways + j&(Word-1)
	for i := first; i < end; i++ {
		inGroup := i & (ways - 1)
		x := (*[4]byte)(b[(i-inGroup)*size+Word*inGroup+j:])[:]
		binary.LittleEndian.PutUint32(x, binary.LittleEndian.Uint32(x)^v)
	}
}

// Wipe sets every piston to zero.
func (s *State) Wipe() { clear(s.bytes) }

func (s *State) groupSize() int { return int(s.size) * int(s.ways) }

// Permute applies the permutation to every piston.
func (s *State) Permute() {
	for b, n := s.bytes, s.groupSize(); len(b) > 0; b = b[n:] {
		if s.kernel == Go {
			permuteUnrolled(b[:n], s.rc)
		} else {
			permuteVector(s.kernel, &b[0], s.rc)
		}
	}
}
