package kernel

// Sizes are the lengths, in bytes, that the functions in this file have built
// in. They serve no instance with other sizes.
type Sizes struct {
	Squeeze int // Rs
	Absorb  int // Ra
	Chain   int // c′
}

// Sizes returns those of the named instances of the state's width.
func (s *State) Sizes() Sizes {
	if s.size == 800/8 {
		return Sizes{Squeeze: 68, Absorb: 96, Chain: 32}
	}
	return Sizes{Squeeze: 168, Absorb: 192, Chain: 32}
}

// An operation is what the bulk loop does with each block. The generator has
// the same values.
type operation int

const (
	wrap operation = iota
	unwrap
	absorb
)

// maxRounds bounds the work of one call, since assembly cannot be preempted. It
// is 64 blocks of a named instance: some microseconds, and a whole record.
const maxRounds = 64 * 12

// Crypt permutes and then encrypts or decrypts a whole block without metadata,
// for some of the blocks at the start of in. It returns the number of bytes that
// it wrote to out: zero if the kernel has no such loop, or in has no whole block.
//
// It records the fragment offsets of every block but the last. The buffers may
// be the same, but must not overlap otherwise.
func (s *State) Crypt(out, in []byte, decrypt bool) int {
	if decrypt {
		return s.blocks(unwrap, s.Sizes().Squeeze, out, in)
	}
	return s.blocks(wrap, s.Sizes().Squeeze, out, in)
}

// Absorb is Crypt for blocks that hold only metadata.
func (s *State) Absorb(in []byte) int {
	return s.blocks(absorb, s.Sizes().Absorb, in, in) // nothing is written
}

func (s *State) blocks(op operation, rate int, out, in []byte) int {
	if s.kernel == Go {
		return 0
	}
	size, stride := int(s.size), s.pistons*rate
	if len(in) < stride {
		return 0
	}
	n := min(len(in)/stride, maxRounds/len(s.rc))
	out, in = out[:n*stride], in[:n*stride]
	if noteRead(in); op != absorb {
		noteWrite(out)
	}
	// Groups do not meet before the knot, so each runs through all its blocks.
	for i := 0; i*size < len(s.bytes); i += int(s.ways) {
		blocksVector(s.kernel, &s.bytes[i*size], s.rc, op, &out[i*rate], &in[i*rate], n, stride)
	}
	return len(out)
}

// Knot ends a message whose last block lacks only its EOM offsets. It makes the
// knot, gives piston 0 the EOM offset eom and the others that of no tag, and
// permutes. If the kernel has no such code, it does nothing and returns false.
func (s *State) Knot(eom byte) bool {
	if !s.kernel.hasKnot() || len(s.bytes) != s.groupSize() {
		return false
	}
	knotVector(s.kernel, &s.bytes[0], s.rc, uint64(eom))
	return true
}

func (k Kernel) hasKnot() bool { return k != Go && k != SHA3x2 }
