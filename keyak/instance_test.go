package keyak

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/internal/kernel"
)

func TestNames(t *testing.T) {
	for _, in := range named {
		if got, err := ParseInstance(" " + strings.ToUpper(in.String()) + "\r\n"); got != in || err != nil {
			t.Errorf("%v parses as %v, %v", in, got, err)
		}
		if got, err := NewInstance(in.Params()); got != in || err != nil {
			t.Errorf("the parameters of %v give %v, %v", in, got, err)
		}
	}
	if got := unnamed[0].String(); got != "keyak[400,4,3,128,72]" {
		t.Errorf("a custom instance prints as %s", got)
	}
}

func FuzzParseInstance(f *testing.F) {
	for _, seed := range []string{"", "Lunar ", "pond", "lake\x00", strings.Repeat("\x1b", 999)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, name string) {
		in, err := ParseInstance(name)
		if slices.Contains(named[:], in) != (err == nil) {
			t.Fatalf("got %v, %v", in, err)
		}
		if err != nil && (len(err.Error()) > 500 || strings.ContainsAny(err.Error(), "\x1b\n")) {
			t.Fatalf("the error is long or raw: %q", err)
		}
	})
}

func TestInvalidParametersAreErrors(t *testing.T) {
	for want, all := range map[string][]Params{
		"no instance": {{}},
		"width":       {{200, 12, 1, 96, 64}, {1601, 12, 1, 256, 128}, {1600 + 1<<16, 12, 1, 256, 128}},
		"rounds":      {{1600, 0, 1, 256, 128}, {1600, 256, 1, 256, 128}},
		"pistons":     {{1600, 12, 0, 256, 128}, {1600, 12, 256, 256, 128}},
		"capacity":    {{1600, 12, 1, 119, 128}, {1600, 12, 1, 769, 128}, {400, 12, 1, 193, 128}, {800, 12, 1, -1, 128}},
		"tag":         {{1600, 12, 1, 256, 56}, {1600, 12, 1, 256, 127}, {1600, 12, 1, 256, 1352}},
	} {
		for _, p := range all {
			if _, err := NewInstance(p); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%v: %v, want an error about %q", p, err, want)
			}
		}
	}
	for _, in := range []Instance{0, 1, ^Instance(0), Lake &^ (0xFF << pistonsShift)} {
		if errOf(NewSession(in, testKey, nil)) == nil || errOf(NewAEAD(in, testKey)) == nil || in.Kernel() != "go" {
			t.Errorf("%v is accepted, or has the kernel %s", in, in.Kernel())
		}
	}
}

// The fixed buffers must hold the largest key pack, chain and tag of any
// instance that NewInstance lets through.
func TestEveryCapacityWorksWithItsLongestKeyAndTag(t *testing.T) {
	for _, width := range []int{400, 800, 1600} {
		valid := 0
		for capacity := range width {
			p := Params{Width: width, Rounds: 4, Pistons: 2, Capacity: capacity}
			if p.TagBits = 8 * p.sizes().squeeze; capacity == width/2/(width/25)*(width/25) {
				p.Pistons = maxPistons
			}
			in, err := NewInstance(p)
			if err != nil {
				continue
			}
			valid++
			a := must(NewAEAD(in, make([]byte, p.sizes().keyPack-keyPackOverhead)))
			nonce := make([]byte, a.NonceSize())
			if got, err := a.Open(nil, nonce, a.Seal(nil, nonce, testNonce, nil), nil); err != nil || !bytes.Equal(got, testNonce) {
				t.Fatalf("%v: %q, %v", in, got, err)
			}
		}
		if want := map[int]int{400: 73, 800: 265, 1600: 649}[width]; valid != want {
			t.Errorf("width %d has %d capacities, want %d", width, valid, want)
		}
	}
}

func TestKeySizes(t *testing.T) {
	for in, most := range map[Instance]int{River: 34, Lake: 38, Sea: 38, Ocean: 38, Lunar: 38} {
		for n := range 41 {
			key, want := make([]byte, n), n >= 16 && n <= most
			if (errOf(NewSession(in, key, nil)) == nil) != want || (errOf(NewAEAD(in, key)) == nil) != want {
				t.Errorf("%v with a key of %d bytes: want success %t", in, n, want)
			}
		}
	}
}

func TestFastestFollowsTheKernels(t *testing.T) {
	for _, c := range []struct {
		ways [5]int // of River, Lake, Sea, Ocean and Lunar
		bits int
		want []Instance
	}{
		{[5]int{1, 1, 2, 4, 8}, 64, []Instance{Lunar, Ocean, Sea, Lake, River}}, // AVX-512
		{[5]int{1, 1, 2, 4, 4}, 64, []Instance{Ocean, Lunar, Sea, Lake, River}}, // AVX2
		{[5]int{1, 1, 2, 2, 2}, 64, []Instance{Sea, Ocean, Lunar, Lake, River}}, // SHA-3
		{[5]int{1, 1, 1, 1, 1}, 64, []Instance{Lake, Sea, Ocean, Lunar, River}},
		{[5]int{1, 1, 1, 1, 1}, 32, []Instance{River, Lake, Sea, Ocean, Lunar}},
	} {
		if got := rank(c.bits, func(in Instance) int { return c.ways[slices.Index(named[:], in)] }); !slices.Equal(got, c.want) {
			t.Errorf("%v on %d bits: %v, want %v", c.ways, c.bits, got, c.want)
		}
	}
	defer kernel.Force(kernel.Go)()
	if first := Fastest()[0]; first.Params().Pistons != 1 || Lunar.Kernel() != "go" {
		t.Errorf("in plain Go, %v is first and Lunar runs on %s", first, Lunar.Kernel())
	}
}
