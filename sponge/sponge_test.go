package sponge

import (
	"bytes"
	"crypto/sha3"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/vectors"
	"github.com/keyaknet/keyaknet/permutation"
)

func TestAgreesWithCryptoSHA3(t *testing.T) {
	fixed := func(newHash func() *sha3.SHA3) func([]byte, int) []byte {
		return func(m []byte, _ int) []byte {
			h := newHash()
			must(h.Write(m))
			return h.Sum(nil)
		}
	}
	for _, c := range []struct {
		capacity int
		suffix   Suffix
		sum      func([]byte, int) []byte
	}{
		{448, SHA3, fixed(sha3.New224)},
		{512, SHA3, fixed(sha3.New256)},
		{768, SHA3, fixed(sha3.New384)},
		{1024, SHA3, fixed(sha3.New512)},
		{256, SHAKE, sha3.SumSHAKE128},
		{512, SHAKE, sha3.SumSHAKE256},
	} {
		onKernels(t, f1600, 1600-c.capacity, func(t *testing.T) {
			for n := range 2*168 + 2 {
				message := noise(1, n)
				want := c.sum(message, 400-n)
				if got := digest(must(New(f1600, 1600-c.capacity, c.suffix)), message, len(want)); !bytes.Equal(got, want) {
					t.Fatalf("%d bytes give %x, want %x", n, got, want)
				}
			}
		})
	}
}

func TestKnownAnswers(t *testing.T) {
	type answer struct {
		Rate, Capacity  int
		Message, Output vectors.Hex
	}
	for _, v := range vectors.Load[answer](t, "keccak-sponge.jsonl") {
		f := must(permutation.KeccakF(v.Rate + v.Capacity))
		onKernels(t, f, v.Rate, func(t *testing.T) {
			if got := digest(must(New(f, v.Rate, NoSuffix)), v.Message, len(v.Output)); !bytes.Equal(got, v.Output) {
				t.Errorf("%x gives %x, want %x", v.Message, got, v.Output)
			}
		})
	}
}

func TestEverySpongeFollowsItsDefinition(t *testing.T) {
	everywhere(t, func(t *testing.T, f permutation.Permutation, rate int) {
		b, r := f.Size(), rate/8
		for _, n := range []int{0, 1, r - 1, r, r + 1, 2*r - 1, b - 1, b, b + 1, 3 * b} {
			m := noise(2, n)
			check := func(name string, s *Sponge, want []byte) {
				t.Helper()
				if got := digest(s, m, len(want)); !bytes.Equal(got, want) {
					t.Errorf("%s: %d bytes give %x, want %x", name, n, got, want)
				}
			}
			// The last suffix has seven bits, and so may need a block of its own.
			for _, suffix := range []Suffix{NoSuffix, SHAKE, 0xA5} {
				plain := func(f func([]byte), m []byte) []byte {
					return define(f, make([]byte, b), pad(m, suffix, r, true), r, r, 2*r+1)
				}
				check("plain", must(New(f, rate, suffix)), plain(f.Apply, m))
				for _, key := range [][]byte{noise(3, MinKeySize), noise(3, b)} {
					check("outer-keyed", must(NewOuterKeyed(f, rate, suffix, key)), plain(f.Apply, slices.Concat(key, m)))
					evenMansour := func(x []byte) {
						xorInto(x, zerosThen(f, key))
						f.Apply(x)
						xorInto(x, zerosThen(f, key))
					}
					check("inner-keyed", must(NewInnerKeyed(f, rate, suffix, key)), plain(evenMansour, m))
				}
			}
			for _, key := range [][]byte{noise(3, MinKeySize), noise(3, b-r)} {
				check("full-state", must(NewFullStateKeyed(f, rate, key)),
					define(f.Apply, zerosThen(f, key), pad(m, NoSuffix, b, false), b, r, 2*r+1))
			}
		}
	})
}

func allSponges(f permutation.Permutation, rate int, key []byte) []*Sponge {
	return []*Sponge{
		must(New(f, rate, SHAKE)), must(NewOuterKeyed(f, rate, SHAKE, key)),
		must(NewInnerKeyed(f, rate, SHAKE, key)), must(NewFullStateKeyed(f, rate, key)),
	}
}

func TestSplittingChangesNothing(t *testing.T) {
	everywhere(t, func(t *testing.T, f permutation.Permutation, rate int) {
		message := noise(4, 450)
		for i, fresh := range allSponges(f, rate, noise(5, MinKeySize)) {
			want := digest(fresh.Clone(), message, 450)
			for _, size := range []int{1, 7, rate / 8, rate/8 + 1, f.Size()} {
				s, got := fresh.Clone(), make([]byte, len(want))
				for piece := range slices.Chunk(message, size) {
					must(s.Write(piece))
					must(s.Write(nil))
				}
				for piece := range slices.Chunk(got, size) {
					must(s.Read(nil))
					must(io.ReadFull(s, piece))
				}
				if !bytes.Equal(got, want) {
					t.Errorf("sponge %d differs in pieces of %d", i, size)
				}
			}
		}
	})
}

func TestWriteAfterReadIsRefusedAndHarmless(t *testing.T) {
	s := must(New(f1600, 1344, SHAKE))
	got := digest(s, []byte("abc"), 8)
	if n, err := s.Write([]byte("more")); n != 0 || !errors.Is(err, ErrSqueezing) {
		t.Errorf("Write = %d, %v", n, err)
	}
	got = append(got, must(io.ReadAll(io.LimitReader(s, 8)))...)
	if want := sha3.SumSHAKE128([]byte("abc"), 16); !bytes.Equal(got, want) {
		t.Errorf("got %x, want %x", got, want)
	}
}

func TestSpongeSharesNothingWithItsKeyOrItsClone(t *testing.T) {
	key := noise(6, 32)
	sponges := allSponges(f1600, 1344, key)
	clear(key)
	for i, want := range allSponges(f1600, 1344, noise(6, 32)) {
		clone := sponges[i].Clone()
		sponges[i].Wipe()
		if !bytes.Equal(digest(clone, nil, 32), digest(want, nil, 32)) {
			t.Errorf("sponge %d changed", i)
		}
	}
}

func TestWipedAndZeroSpongesRefuseWork(t *testing.T) {
	for i, s := range append(allSponges(f1600, 1344, noise(7, 32)), new(Sponge)) {
		key := s.whitening
		s.Wipe()
		_, writeErr := s.Write([]byte{1})
		_, readErr := s.Read(make([]byte, 1))
		if writeErr == nil || readErr == nil || s.state != (state{}) || !bytes.Equal(key, make([]byte, len(key))) {
			t.Errorf("sponge %d: Write: %v; Read: %v; or a secret is left", i, writeErr, readErr)
		}
	}
}

func TestPrintingShowsNoState(t *testing.T) {
	s, d := must(NewFullStateKeyed(f1600, 1344, noise(8, 32))), must(NewFullStateDuplex(f1600, 1344, noise(8, 32)))
	if got := fmt.Sprintf("%v %#v %x %+v", s, *s, d, *d); got != "sponge.Sponge sponge.Sponge sponge.Duplex sponge.Duplex" {
		t.Errorf("printed %q", got)
	}
}

func errOf[T any](_ T, err error) error { return err }

func TestBadParametersAreErrors(t *testing.T) {
	key := noise(9, 201)
	for want, errs := range map[string][]error{
		"no permutation": {errOf(New(permutation.Permutation{}, 8, SHAKE)), errOf(NewDuplex(permutation.Permutation{}, 8))},
		"whole bytes":    {errOf(New(must(permutation.KeccakF(100)), 8, SHAKE))},
		"suffix":         {errOf(New(f1600, 1344, 0)), errOf(NewOuterKeyed(f1600, 1344, 0, key)), errOf(NewInnerKeyed(f1600, 1344, 0, key[:16]))},
		"rate": {
			errOf(New(f1600, 0, SHAKE)), errOf(New(f1600, -8, SHAKE)), errOf(New(f1600, 1343, SHAKE)),
			errOf(NewDuplex(f1600, 1600)), errOf(NewFullStateKeyed(f1600, 1608, key[:16])),
		},
		"key of": {
			errOf(NewOuterKeyed(f1600, 1344, SHAKE, key[:15])),
			errOf(NewInnerKeyed(f1600, 1344, SHAKE, key[:15])), errOf(NewInnerKeyed(f1600, 1344, SHAKE, key)),
			errOf(NewFullStateKeyed(f1600, 1344, nil)), errOf(NewFullStateKeyed(f1600, 1344, key[:33])),
			errOf(NewFullStateDuplex(f1600, 1344, key[:15])), errOf(NewFullStateDuplex(f1600, 1344, key[:33])),
			errOf(NewFullStateKeyedDuplex(f1600, 1344, key[:15])), errOf(NewFullStateKeyedDuplex(f1600, 1344, key[:33])),
		},
	} {
		for i, err := range errs {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("case %d: %v, want an error about %q", i, err, want)
			}
		}
	}
}

func BenchmarkSHAKE128(b *testing.B) {
	message := make([]byte, 64<<10)
	for name, w := range map[string]io.Writer{"sponge": must(New(f1600, 1344, SHAKE)), "crypto": sha3.NewSHAKE128()} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(message)))
			for b.Loop() {
				must(w.Write(message))
			}
		})
	}
}
