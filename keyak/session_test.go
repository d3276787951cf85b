package keyak

import (
	"bytes"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"
)

func isZero(b []byte) bool { return bytes.Count(b, []byte{0}) == len(b) }

// stateOf returns the state of all the session's pistons.
func stateOf(s *Session) []byte {
	state, _ := s.motorist.engine.state.Piston(0)
	return state
}

// refusesAll reports whether every kind of work fails with an error like want.
func refusesAll(s *Session, want error) bool {
	return errors.Is(errOf(s.Wrap(nil, nil, nil)), want) &&
		errors.Is(errOf(s.Unwrap(nil, make([]byte, 200), nil)), want) &&
		errors.Is(errOf(s.Begin(nil)), want)
}

func TestAnyChangeFailsZeroesTheOutputAndEndsTheSession(t *testing.T) {
	everywhere(t, func(t *testing.T, in Instance) {
		r := newRandom(2)
		plaintext, metadata := r.bytes(2*blockSize(in)+9), r.bytes(2*blockSize(in))
		cryptogram := must(newSession(in).Wrap(nil, plaintext, metadata))
		try := func(what string, c, a []byte) {
			t.Helper()
			s, buf := newSession(in), bytes.Repeat([]byte{0xEE}, 3+len(c))
			if got, err := s.Unwrap(buf[:3], c, a); got != nil || !errors.Is(err, ErrAuth) {
				t.Fatalf("%s: got %d bytes, %v", what, len(got), err)
			}
			if n := max(len(c)-s.Overhead(), 0); !isZero(buf[3:3+n]) || buf[2] != 0xEE || !isZero(stateOf(s)) {
				t.Fatalf("%s: output or state is left, or dst is damaged", what)
			}
			if s.Wipe(); !refusesAll(s, ErrAuth) {
				t.Fatalf("%s: the session goes on", what)
			}
		}
		flip := func(b []byte, i int) []byte {
			b = bytes.Clone(b)
			b[i] ^= 1 << r.IntN(8)
			return b
		}
		for i := 0; i < len(metadata); i += 1 + blockSize(in)/17 {
			try(fmt.Sprint("ciphertext byte ", i), flip(cryptogram, i), metadata)
			try(fmt.Sprint("metadata byte ", i), cryptogram, flip(metadata, i))
		}
		for i := len(plaintext) - 1; i < len(cryptogram); i++ {
			try(fmt.Sprint("byte ", i), flip(cryptogram, i), metadata)
		}
		for _, n := range []int{0, 1, len(cryptogram) - len(plaintext), len(cryptogram) - 1} {
			try(fmt.Sprint("cut to ", n), cryptogram[:n], metadata)
		}
		try("a zero after the metadata", cryptogram, slices.Concat(metadata, []byte{0}))
	})
}

func TestMessagesUnwrapOnlyInOrder(t *testing.T) {
	everywhere(t, func(t *testing.T, in Instance) {
		sender := newSession(in)
		first, second := must(sender.Wrap(nil, []byte("same"), nil)), must(sender.Wrap(nil, []byte("same"), nil))
		if _, err := newSession(in).Unwrap(nil, second, nil); !errors.Is(err, ErrAuth) {
			t.Errorf("after a dropped message: %v", err)
		}
		receiver := newSession(in)
		must(receiver.Unwrap(nil, first, nil))
		if _, err := receiver.Unwrap(nil, first, nil); !errors.Is(err, ErrAuth) {
			t.Errorf("a replayed message: %v", err)
		}
	})
}

// This pins what the documentation says that a repeated nonce costs.
func TestARepeatedNonceLeaksOneFragmentOfEachPiston(t *testing.T) {
	onKernels(t, Sea, func(t *testing.T) {
		const rs = 168 // fragments go to pistons 0 and 1 in turn
		zeros, other := make([]byte, 6*rs), make([]byte, 6*rs)
		other[3*rs] = 1
		a := must(newSession(Sea).Wrap(nil, zeros, []byte("a")))
		b := must(newSession(Sea).Wrap(nil, other, []byte("b")))
		b[3*rs] ^= 1
		for i, want := range []bool{true, true, false, true, false, false} {
			if got := bytes.Equal(a[i*rs:][:rs], b[i*rs:][:rs]); got != want {
				t.Errorf("fragment %d has the same keystream: %t", i, got)
			}
		}
	})
}

func TestOnlyTheRightStartTagVerifies(t *testing.T) {
	everywhere(t, func(t *testing.T, in Instance) {
		if tag := newSession(in).StartTag(); tag != nil {
			t.Errorf("an unasked start tag: %x", tag)
		}
		tag := newSession(in, WithStartTag()).StartTag()
		must(NewSession(in, testKey, testNonce, VerifyStartTag(tag)))
		for _, wrong := range [][]byte{
			nil, tag[:len(tag)-1], slices.Concat(tag, []byte{0}), make([]byte, len(tag)),
			newSession(in, WithStartTag(), WithForget()).StartTag(),
		} {
			if s, err := NewSession(in, testKey, testNonce, VerifyStartTag(wrong), WithStartTag()); s != nil || !errors.Is(err, ErrAuth) {
				t.Errorf("start tag %x: %v", wrong, err)
			}
		}
	})
}

func TestTruncatedTagsArePrefixesOfWholeOnes(t *testing.T) {
	for _, in := range named {
		onKernels(t, in, func(t *testing.T) {
			for size := MinTagSize; size <= TagSize; size++ {
				whole, cut := newSession(in, WithStartTag()), newSession(in, WithStartTag(), WithTagSize(size))
				receiver := newSession(in, VerifyStartTag(whole.StartTag()[:size]), WithTagSize(size))
				for _, text := range []string{"first", "", "third"} {
					want := must(whole.Wrap(nil, []byte(text), nil))[:len(text)+size]
					if got := must(cut.Wrap(nil, []byte(text), nil)); !bytes.Equal(got, want) || cut.Overhead() != size {
						t.Fatalf("size %d: got %x, want %x", size, got, want)
					}
					if got, err := receiver.Unwrap(nil, want, nil); err != nil || string(got) != text {
						t.Fatalf("size %d: unwrapped %q, %v", size, got, err)
					}
				}
				forged := must(cut.Wrap(nil, nil, nil))
				forged[size-1] ^= 1
				if _, err := receiver.Unwrap(nil, forged, nil); !errors.Is(err, ErrAuth) {
					t.Errorf("size %d: a wrong last byte: %v", size, err)
				}
			}
		})
	}
	for _, size := range []int{-1, 0, MinTagSize - 1, TagSize + 1} {
		if _, err := NewSession(Lake, testKey, nil, WithTagSize(size)); err == nil {
			t.Errorf("tag size %d is accepted", size)
		}
	}
}

func TestBadOverlapIsRefusedAndHarmless(t *testing.T) {
	everywhere(t, func(t *testing.T, in Instance) {
		s, buf := newSession(in), make([]byte, 1000)
		for _, f := range []func(dst, in, metadata []byte) ([]byte, error){s.Wrap, s.Unwrap} {
			for i, err := range []error{
				errOf(f(buf[:1], buf[:300], nil)),
				errOf(f(buf[:0], buf[1:300], nil)),
				errOf(f(buf[:0], buf[600:], buf[:1])),
			} {
				if err == nil || !strings.Contains(err.Error(), "overlaps") {
					t.Errorf("case %d: %v", i, err)
				}
			}
		}
		// A header in dst may be the metadata, and the plaintext may follow it.
		want := must(newSession(in).Wrap(make([]byte, 4), make([]byte, 300), make([]byte, 4)))
		if got := must(s.Wrap(buf[:4], buf[4:304], buf[:4])); !bytes.Equal(got, want) || &got[0] != &buf[0] {
			t.Error("the session or the buffer changed")
		}
	})
}

func TestWipedAndZeroSessionsRefuseWork(t *testing.T) {
	s := newSession(Lunar, WithStartTag())
	if s.Wipe(); !isZero(stateOf(s)) || s.StartTag() != nil || !refusesAll(s, refusals[wiped]) {
		t.Error("the session outlives Wipe")
	}
	var zero Session
	if !refusesAll(&zero, refusals[unstarted]) {
		t.Error("the zero Session works")
	}
	zero.Wipe()
}

func TestPrintingShowsNoSecret(t *testing.T) {
	s, a := newSession(Lake), must(NewAEAD(Lake, testKey))
	m := must(s.Begin([]byte("metadata")))
	const want = "keyak.Session keyak.Session keyak.AEAD keyak.Message keyak.Message"
	if got := fmt.Sprintf("%v %#v %x %s %d", s, *s, a, m, *m); got != want {
		t.Errorf("printed %q", got)
	}
}

func TestNoAllocationWhenDstHasRoom(t *testing.T) {
	everywhere(t, func(t *testing.T, in Instance) {
		sender, receiver, a := newSession(in, WithForget()), newSession(in, WithForget()), must(NewAEAD(in, testKey))
		nonce, metadata := make([]byte, a.NonceSize()), make([]byte, 4*blockSize(in))
		buf := make([]byte, 3*blockSize(in)+1, 3*blockSize(in)+1+a.Overhead())
		if n := testing.AllocsPerRun(5, func() {
			must(receiver.Unwrap(buf[:0], must(sender.Wrap(buf[:0], buf, metadata)), metadata))
			must(a.Open(buf[:0], nonce, a.Seal(buf[:0], nonce, buf, metadata), metadata))
		}); n != 0 {
			t.Errorf("%v allocations", n)
		}
	})
}

// A connection keeps two sessions while it is idle.
func BenchmarkSessionHeap(b *testing.B) {
	heap := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc)
	}
	sessions := make([]*Session, 1000)
	for b.Loop() {
		clear(sessions)
		before := heap()
		for i := range sessions {
			sessions[i] = newSession(Lunar, WithForget(), WithStartTag())
		}
		b.ReportMetric((heap()-before)/float64(len(sessions)), "B/session")
		runtime.KeepAlive(sessions)
	}
}

// FuzzUnwrap checks that every message comes back, and that no bytes but the
// true cryptogram are accepted in its place.
func FuzzUnwrap(f *testing.F) {
	all := slices.Concat(named[:], unnamed)
	for i := range all {
		f.Add(uint8(i), make([]byte, 400*i), []byte("metadata"), make([]byte, 30*i))
	}
	f.Fuzz(func(t *testing.T, which uint8, plaintext, metadata, forged []byte) {
		in := all[int(which)%len(all)]
		cryptogram := must(newSession(in).Wrap(nil, plaintext, metadata))
		if got, err := newSession(in).Unwrap(nil, cryptogram, metadata); err != nil || !bytes.Equal(got, plaintext) {
			t.Fatalf("unwrapped %x, %v", got, err)
		}
		got, err := newSession(in).Unwrap(nil, forged, metadata)
		if err == nil && !bytes.Equal(must(newSession(in).Wrap(nil, got, metadata)), forged) {
			t.Fatal("accepted what Wrap does not give")
		}
	})
}
