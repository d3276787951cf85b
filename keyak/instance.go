package keyak

import (
	"fmt"
	"math/bits"
	"slices"
	"strings"

	"github.com/keyaknet/keyaknet/internal/kernel"
)

// An Instance is one member of the Keyak family: one of the five constants, or
// a result of [NewInstance]. Instances with equal parameters are equal. The
// zero Instance is invalid, and the numeric values have no public meaning.
type Instance uint64

// An Instance packs its parameters, so that the named ones can be constants.
const (
	widthShift    = 48
	roundsShift   = 40
	pistonsShift  = 32
	capacityShift = 16

	namedBase = 12<<roundsShift | 256<<capacityShift | 128
)

// The named instances. All have 12 rounds, a capacity of 256 bits and 16-byte
// tags; they differ in the permutation and in how many run side by side.
const (
	River Instance = namedBase | 800<<widthShift | 1<<pistonsShift  // Keccak-p[800], one piston
	Lake  Instance = namedBase | 1600<<widthShift | 1<<pistonsShift // Keccak-p[1600], one piston
	Sea   Instance = namedBase | 1600<<widthShift | 2<<pistonsShift // Keccak-p[1600], two pistons
	Ocean Instance = namedBase | 1600<<widthShift | 4<<pistonsShift // Keccak-p[1600], four pistons
	Lunar Instance = namedBase | 1600<<widthShift | 8<<pistonsShift // Keccak-p[1600], eight pistons
)

var (
	named = [...]Instance{River, Lake, Sea, Ocean, Lunar}
	names = [len(named)]string{"river", "lake", "sea", "ocean", "lunar"}
)

// ParseInstance returns the named instance "river", "lake", "sea", "ocean" or
// "lunar". It ignores case and surrounding space.
func ParseInstance(name string) (Instance, error) {
	if i := slices.Index(names[:], strings.ToLower(strings.TrimSpace(name))); i >= 0 {
		return named[i], nil
	}
	return 0, fmt.Errorf("keyak: unknown instance %.32q: use one of %s", name, strings.Join(names[:], ", "))
}

// String returns the name of a named instance, such as "lunar", and
// "keyak[b,nr,Π,c,τ]" for any other.
func (in Instance) String() string {
	if i := slices.Index(named[:], in); i >= 0 {
		return names[i]
	}
	p := in.Params()
	return fmt.Sprintf("keyak[%d,%d,%d,%d,%d]", p.Width, p.Rounds, p.Pistons, p.Capacity, p.TagBits)
}

// Params returns the parameters of the instance.
func (in Instance) Params() Params {
	return Params{
		Width:    int(uint16(in >> widthShift)),
		Rounds:   int(uint8(in >> roundsShift)),
		Pistons:  int(uint8(in >> pistonsShift)),
		Capacity: int(uint16(in >> capacityShift)),
		TagBits:  int(uint16(in)),
	}
}

// Kernel names the code that runs the instance on this CPU: "avx512x1",
// "avx512x2", "avx512x4", "avx512x8", "avx2x2", "avx2x4", "bmi800", "bmi1600",
// "sha3x2" or "go". The number after the last x is how many pistons it permutes
// at once; the others permute one.
func (in Instance) Kernel() string { return in.kernel().String() }

func (in Instance) kernel() kernel.Kernel { return kernel.Best(in.Params().shape()) }

// Fastest returns the five named instances in a new slice, ordered by their
// speed on long messages on this CPU, fastest first.
func Fastest() []Instance {
	return rank(bits.UintSize, func(in Instance) int { return in.kernel().Ways() })
}

// rank orders the named instances by the number of pistons permuted at once.
// Among equals, fewer pistons win, because their knot is shorter.
func rank(registerBits int, ways func(Instance) int) []Instance {
	order := []Instance{Lake, Sea, Ocean, Lunar, River}
	if registerBits == 32 {
		order = []Instance{River, Lake, Sea, Ocean, Lunar} // its lanes fit the registers
	}
	slices.SortStableFunc(order, func(a, b Instance) int { return ways(b) - ways(a) })
	return order
}
