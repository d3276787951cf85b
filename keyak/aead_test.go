package keyak

import (
	"bytes"
	"errors"
	"sync"
	"testing"
)

func TestAEADIsASessionOfOneMessage(t *testing.T) {
	everywhere(t, func(t *testing.T, in Instance) {
		r, key := newRandom(4), bytes.Clone(testKey)
		a := must(NewAEAD(in, key))
		clear(key) // NewAEAD made a copy
		for _, n := range []int{0, 1, blockSize(in), 3*blockSize(in) + 1} {
			nonce, plaintext, metadata := r.bytes(a.NonceSize()), r.bytes(n), r.bytes(r.IntN(2*n+1))
			want := must(must(NewSession(in, testKey, nonce)).Wrap([]byte("dst"), plaintext, metadata))
			sealed := a.Seal([]byte("dst"), nonce, plaintext, metadata)
			if !bytes.Equal(sealed, want) || len(sealed) != 3+n+a.Overhead() {
				t.Fatalf("%d bytes seal wrongly", n)
			}
			if got, err := a.Open(sealed[:3], nonce, sealed[3:], metadata); err != nil || string(got) != "dst"+string(plaintext) {
				t.Fatalf("%d bytes open wrongly in place: %v", n, err)
			}

			nonce[len(nonce)-1] ^= 1
			if got, err := a.Open(sealed[:0], nonce, want[3:], metadata); got != nil || !errors.Is(err, ErrAuth) || !isZero(sealed[:n]) {
				t.Fatalf("%d bytes under another nonce: %v, or output is left", n, err)
			}
			if _, err := a.Open(nil, nonce, want[:a.Overhead()-1], nil); !errors.Is(err, ErrAuth) {
				t.Fatalf("less than a tag: %v", err)
			}
		}
	})
}

func TestAEADNonceSizes(t *testing.T) {
	for in, want := range map[Instance]int{River: 58, Lake: 150, Sea: 150, Ocean: 150, Lunar: 150, unnamed[0]: 26} {
		if got := must(NewAEAD(in, testKey)).NonceSize(); got != want {
			t.Errorf("%v: %d, want %d", in, got, want)
		}
	}
	cramped := must(NewInstance(Params{Width: 400, Rounds: 12, Pistons: 1, Capacity: 192, TagBits: 128}))
	if got := must(NewAEAD(cramped, testKey)).NonceSize(); got != minNonceSize {
		t.Errorf("%v: %d, want %d", cramped, got, minNonceSize)
	}
}

func TestAEADIsSafeForConcurrentUse(t *testing.T) {
	everywhere(t, func(t *testing.T, in Instance) {
		a := must(NewAEAD(in, testKey))
		var wg sync.WaitGroup
		for seed := range byte(4) {
			wg.Go(func() {
				r := newRandom(seed)
				nonce, plaintext := r.bytes(a.NonceSize()), r.bytes(3*blockSize(in))
				want := must(must(NewSession(in, testKey, nonce)).Wrap(nil, plaintext, nil))
				for range 10 {
					got, err := a.Open(nil, nonce, want, nil)
					if err != nil || !bytes.Equal(a.Seal(nil, nonce, got, nil), want) {
						t.Errorf("goroutine %d went wrong: %v", seed, err)
					}
				}
			})
		}
		wg.Wait()
	})
}

func TestAEADPanicsOnMisuse(t *testing.T) {
	a, buf := must(NewAEAD(Lake, testKey)), make([]byte, 200)
	nonce := make([]byte, a.NonceSize())
	for name, f := range map[string]func(){
		"Seal, short nonce":       func() { a.Seal(nil, nonce[1:], nil, nil) },
		"Open, short nonce":       func() { _, _ = a.Open(nil, nonce[1:], buf, nil) },
		"Seal, shifted":           func() { a.Seal(buf[:1], nonce, buf[:50], nil) },
		"Open, shifted":           func() { _, _ = a.Open(buf[:1], nonce, buf[:50], nil) },
		"Seal, over its metadata": func() { a.Seal(buf[:0], nonce, nil, buf[15:]) },
		"Open, over its metadata": func() { _, _ = a.Open(buf[:0], nonce, buf[100:], buf[:1]) },
	} {
		t.Run(name, func(t *testing.T) {
			defer func() {
				if recover() == nil {
					t.Error("no panic")
				}
			}()
			f()
		})
	}
}
