package sponge

import (
	"bytes"
	"slices"
	"testing"

	"github.com/keyaknet/keyaknet/permutation"
)

// Each output of a duplex is that of its sponge for the inputs so far, all but
// the last of them padded.
func TestDuplexIsEquivalentToItsSponge(t *testing.T) {
	everywhere(t, func(t *testing.T, f permutation.Permutation, rate int) {
		key, r := noise(1, MinKeySize), rate/8
		for _, c := range []struct {
			duplex  *Duplex
			sponge  *Sponge
			block   int
			lastBit bool
		}{
			{must(NewDuplex(f, rate)), must(New(f, rate, NoSuffix)), r, true},
			{must(NewFullStateDuplex(f, rate, key)), must(NewFullStateKeyed(f, rate, key)), f.Size(), false},
		} {
			if c.duplex.InputSize() != c.block-1 || c.duplex.OutputSize() != r {
				t.Errorf("sizes are %d and %d", c.duplex.InputSize(), c.duplex.OutputSize())
			}
			var history []byte
			// Zero makes the blank calls and the mute calls.
			for _, outSize := range []int{r, 0, 1} {
				for _, inSize := range []int{0, c.block / 2, c.block - 1} {
					in, got := noise(byte(outSize), inSize), make([]byte, outSize)
					if err := c.duplex.Duplexing(got, in); err != nil {
						t.Fatal(err)
					}
					if want := digest(c.sponge.Clone(), slices.Concat(history, in), outSize); !bytes.Equal(got, want) {
						t.Fatalf("after %d bytes: got %x, want %x", len(history), got, want)
					}
					history = append(history, pad(in, NoSuffix, c.block, c.lastBit)...)
				}
			}
		}
	})
}

func TestFullStateDuplexesFollowTheirDefinitions(t *testing.T) {
	everywhere(t, func(t *testing.T, f permutation.Permutation, rate int) {
		b, r := f.Size(), rate/8
		key := noise(2, b-r)
		call := func(name string, d *Duplex, in, state, block []byte) {
			buf := slices.Concat(in, make([]byte, r)) // output and input overlap
			if err := d.Duplexing(buf[:r], buf[:len(in)]); err != nil {
				t.Fatal(err)
			}
			if want := define(f.Apply, state, block, b, r, r); !bytes.Equal(buf[:r], want) {
				t.Fatalf("%s: got %x, want %x", name, buf[:r], want)
			}
		}

		fds, state := must(NewFullStateDuplex(f, rate, key)), zerosThen(f, key)
		for _, n := range []int{b - 1, 0, r} {
			call("FDS", fds, noise(3, n), state, pad(noise(3, n), NoSuffix, b, false))
		}

		fskd, state := must(NewFullStateKeyedDuplex(f, rate, key)), make([]byte, b)
		call("FSKD", fskd, noise(4, r), state, slices.Concat(key, noise(4, r)))
		for i := range byte(3) {
			call("FSKD", fskd, noise(i, b), state, noise(i, b))
		}
	})
}

func TestDuplexRefusesWrongLengthsAndStaysAsItWas(t *testing.T) {
	key := noise(5, 32)
	for i, d := range []*Duplex{
		must(NewDuplex(f1600, 1344)), must(NewFullStateDuplex(f1600, 1344, key)), must(NewFullStateKeyedDuplex(f1600, 1344, key)),
	} {
		before, in := d.Clone(), make([]byte, d.InputSize())
		if d.Duplexing(nil, make([]byte, len(in)+1)) == nil || d.Duplexing(make([]byte, d.OutputSize()+1), in) == nil {
			t.Errorf("duplex %d took too much", i)
		}
		if d.padding == unpadded && d.Duplexing(nil, in[1:]) == nil {
			t.Errorf("duplex %d took a short block", i)
		}
		if *d != *before {
			t.Errorf("duplex %d changed", i)
		}
		if d.Wipe(); *d != (Duplex{}) || d.Duplexing(nil, nil) == nil {
			t.Errorf("duplex %d outlives Wipe", i)
		}
	}
}
