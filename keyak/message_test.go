package keyak

import (
	"bytes"
	"errors"
	"testing"
)

func TestPiecesGiveTheSameBytesAsOneWrap(t *testing.T) {
	everywhere(t, func(t *testing.T, in Instance) {
		r, block := newRandom(3), blockSize(in)
		whole, pieces := newSession(in), newSession(in)
		for _, size := range []int{0, 1, block - whole.Overhead(), block, 3*block - whole.Overhead(), 4*block + 5} {
			for _, metadataSize := range []int{0, 5, block / 3, 3 * block} {
				for _, next := range []func() int{
					func() int { return 1 },
					func() int { return block },
					func() int { return r.IntN(20) },
					func() int { return r.IntN(3 * block) },
				} {
					plaintext, metadata, forget := r.bytes(size), r.bytes(metadataSize), r.IntN(2) == 0
					whole.SetForget(forget)
					pieces.SetForget(forget)
					want := must(whole.Wrap(nil, plaintext, metadata))

					m := must(pieces.Begin(metadata))
					clear(metadata)           // Begin made a copy
					pieces.SetForget(!forget) // for the messages that follow
					got := plaintext[:0]      // in place
					for rest := plaintext; len(rest) > 0; {
						n := min(next(), len(rest))
						got, rest = must(m.Wrap(got, rest[:n])), rest[n:]
					}
					if got = must(m.End(must(m.Wrap(got, nil)))); !bytes.Equal(got, want) {
						t.Fatalf("%d bytes with %d of metadata differ in pieces", size, metadataSize)
					}
				}
			}
		}
	})
}

func TestOneMessageIsOpenAtATime(t *testing.T) {
	over := func(m *Message, want error) bool {
		return errors.Is(errOf(m.Wrap(nil, []byte("x"))), want) && errors.Is(errOf(m.End(nil)), want)
	}
	s := newSession(Lake, WithTagSize(MinTagSize))
	first := must(s.Begin(nil))
	if !refusesAll(s, refusals[wrapping]) {
		t.Error("the session works beside an open message")
	}
	if tag := must(first.End(nil)); len(tag) != MinTagSize {
		t.Errorf("a tag of %d bytes", len(tag))
	}
	second := must(s.Begin(nil))
	if !over(first, errMessageEnded) || !over(new(Message), errMessageEnded) {
		t.Error("a message works that is not open")
	}
	if s.Wipe(); !over(second, refusals[wiped]) {
		t.Error("a message outlives its session")
	}
}
