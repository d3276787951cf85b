package keyak

import (
	"errors"
	"fmt"

	"github.com/keyaknet/keyaknet/internal/kernel"
)

const (
	// MinKeySize is the length of the shortest key, in bytes. The named
	// instances take up to 38 bytes, or 34 for River.
	MinKeySize = 16

	// MinTagSize is the fewest bytes to which [WithTagSize] cuts a tag.
	MinTagSize = 12

	// TagSize is the length of a named instance's whole tag, in bytes.
	TagSize = 16
)

const (
	maxRounds  = 255
	maxPistons = 255 // Π is injected as one byte
	minTagBits = 64

	maxStateSize   = 200
	maxSqueezeRate = 184 // Rs of the widest state with the smallest capacity
	maxChain       = 96  // c′ of the largest capacity: c′ ≤ Rs ≤ 200 − c′
	maxKeyPack     = maxChain + 8

	keyPackOverhead = 2 // the length byte and the padding byte
	offsetBits      = 32
)

// Params are the parameters of Keyak[b, nr, Π, c, τ].
//
// Valid is not the same as secure: the designers' claim covers only the named
// instances.
type Params struct {
	Width    int // b, the permutation's width in bits: 400, 800 or 1600
	Rounds   int // nr, from 1 to 255
	Pistons  int // Π, from 1 to 255
	Capacity int // c, in bits: room for a 16-byte key, and at most about b/2
	TagBits  int // τ: whole bytes, from 64 bits up to the squeezing rate
}

// NewInstance returns the instance with the given parameters.
func NewInstance(p Params) (Instance, error) {
	if err := p.check(); err != nil {
		return 0, err
	}
	return Instance(p.Width)<<widthShift | Instance(p.Rounds)<<roundsShift |
		Instance(p.Pistons)<<pistonsShift | Instance(p.Capacity)<<capacityShift |
		Instance(p.TagBits), nil
}

func (p Params) check() error {
	switch {
	case p == Params{}:
		return errors.New("keyak: no instance given: use a named one, such as keyak.Lake")
	case p.Width != 400 && p.Width != 800 && p.Width != 1600:
		return fmt.Errorf("keyak: width %d: use 400, 800 or 1600, the Keccak-p widths with room for a key and a knot", p.Width)
	case p.Rounds < 1 || p.Rounds > maxRounds:
		return fmt.Errorf("keyak: %d rounds: use 1 to %d", p.Rounds, maxRounds)
	case p.Pistons < 1 || p.Pistons > maxPistons:
		return fmt.Errorf("keyak: %d pistons: use 1 to %d", p.Pistons, maxPistons)
	}
	// The key pack must hold the shortest key, and the chaining value must fit
	// in the part of the state that it leaves for output.
	w := p.Width / kernel.Lanes
	least, most := (8*(MinKeySize+keyPackOverhead)-1)/w*w-8, p.Width/2/w*w
	if p.Capacity < least || p.Capacity > most {
		return fmt.Errorf("keyak: capacity of %d bits: at width %d, use %d to %d", p.Capacity, p.Width, least, most)
	}
	if most := 8 * p.sizes().squeeze; p.TagBits%8 != 0 || p.TagBits < minTagBits || p.TagBits > most {
		return fmt.Errorf("keyak: tag of %d bits: use a multiple of 8 from %d to %d", p.TagBits, minTagBits, most)
	}
	return nil
}

func (p Params) shape() kernel.Shape {
	return kernel.Shape{Width: p.Width, Rounds: p.Rounds, Pistons: p.Pistons}
}

// sizes are the lengths that Motorist derives from the parameters, in bytes.
type sizes struct {
	squeeze int // Rs
	absorb  int // Ra
	chain   int // c′
	tag     int // τ
	keyPack int // lk
}

func (p Params) sizes() sizes {
	w := p.Width / kernel.Lanes
	down := func(bits int) int { return bits / w * w / 8 }
	up := func(bits int) int { return down(bits + w - 1) }
	return sizes{
		squeeze: down(p.Width - max(p.Capacity, offsetBits)),
		absorb:  down(p.Width - offsetBits),
		chain:   up(p.Capacity),
		tag:     p.TagBits / 8,
		keyPack: up(p.Capacity + 9),
	}
}

// checkKey returns an error unless the instance is valid and takes the key.
func (in Instance) checkKey(key []byte) error {
	p := in.Params()
	if err := p.check(); err != nil {
		return err
	}
	if most := p.sizes().keyPack - keyPackOverhead; len(key) < MinKeySize || len(key) > most {
		return fmt.Errorf("keyak: key of %d bytes: %v takes %d to %d", len(key), in, MinKeySize, most)
	}
	return nil
}

// packKey fills pack, which must be zero, with KeyPack(key, len(pack)).
func packKey(pack, key []byte) {
	pack[0] = byte(len(pack))
	copy(pack[1:], key)
	pack[1+len(key)] = 0x01
}
