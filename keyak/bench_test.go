package keyak

import (
	"crypto/aes"
	"crypto/cipher"
	"fmt"
	"testing"
	"time"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/keyaknet/keyaknet/internal/kernel"
	"github.com/keyaknet/keyaknet/internal/testkit/kerneltest"
)

// The benchmarks wrap as a channel does: with forgetting, and a little metadata.
var benchMetadata = []byte("12345")

const bulkSize = 64 << 10

// A rival is a named piece of work to compare with.
type rival struct {
	name string
	run  func()
}

// race times ours and each rival in short alternating turns. It reports our
// time, and each rival's time over ours, from the best turn of each: the one
// that other programs disturbed least. A turn of ours is batch calls.
func race(b *testing.B, batch int, ours func(), rivals ...rival) (best []time.Duration) {
	all := append([]rival{{run: ours}}, rivals...)
	best = make([]time.Duration, len(all))
	for b.Loop() {
		for i, r := range all {
			start := time.Now()
			for range batch {
				r.run()
			}
			if d := time.Since(start); best[i] == 0 || d < best[i] {
				best[i] = d
			}
		}
	}
	b.ReportMetric(float64(best[0])/float64(batch), "ns/op")
	return best
}

// raceBulk is race for one message of bulkSize bytes.
func raceBulk(b *testing.B, ours func(), rivals ...rival) {
	const batch = 8
	best := race(b, batch, ours, rivals...)
	b.ReportMetric(batch*bulkSize/1e6/best[0].Seconds(), "MB/s")
	for i, r := range rivals {
		b.ReportMetric(float64(best[1+i])/float64(best[0]), "x-"+r.name)
	}
}

// peers returns the standard ciphers, each sealing or opening bulkSize bytes.
func peers(open bool) (rivals []rival) {
	for _, peer := range []struct {
		name string
		cipher.AEAD
	}{
		{"aes128gcm", must(cipher.NewGCM(must(aes.NewCipher(testKey))))},
		{"chacha20poly1305", must(chacha20poly1305.New(make([]byte, chacha20poly1305.KeySize)))},
	} {
		nonce, plaintext := make([]byte, peer.NonceSize()), make([]byte, bulkSize)
		sealed := peer.Seal(nil, nonce, plaintext, benchMetadata)
		run := func() { peer.Seal(sealed[:0], nonce, plaintext, benchMetadata) }
		if open {
			run = func() { must(peer.Open(plaintext[:0], nonce, sealed, benchMetadata)) }
		}
		rivals = append(rivals, rival{peer.name, run})
	}
	return rivals
}

func benchNamed(b *testing.B, f func(*testing.B, Instance)) {
	for _, in := range named {
		kerneltest.Each(b, in.String(), in.Params().shape(), func(b *testing.B) { f(b, in) })
	}
}

// wrapper returns a function that wraps one more message of n bytes.
func wrapper(in Instance, n int) func() {
	s, plaintext, out := newSession(in, WithForget()), make([]byte, n), make([]byte, n+TagSize)
	return func() { must(s.Wrap(out[:0], plaintext, benchMetadata)) }
}

func BenchmarkWrap(b *testing.B) {
	benchNamed(b, func(b *testing.B, in Instance) { raceBulk(b, wrapper(in, bulkSize), peers(false)...) })
}

func BenchmarkUnwrap(b *testing.B) {
	benchNamed(b, func(b *testing.B, in Instance) {
		// A session takes a cryptogram only once, so each call rewinds it.
		s, plaintext := newSession(in, WithForget(), WithStartTag()), make([]byte, bulkSize)
		state := stateOf(s)
		start := append([]byte(nil), state...)
		cryptogram := must(s.Wrap(nil, plaintext, benchMetadata))
		raceBulk(b, func() {
			copy(state, start)
			must(s.Unwrap(plaintext[:0], cryptogram, benchMetadata))
		}, peers(true)...)
	})
}

func BenchmarkMetadata(b *testing.B) {
	benchNamed(b, func(b *testing.B, in Instance) {
		s, metadata, tag := newSession(in), make([]byte, bulkSize), make([]byte, TagSize)
		raceBulk(b, func() { must(s.Wrap(tag[:0], nil, metadata)) })
	})
}

// raceShort reports the time of f as a number of the instance's permutations.
func raceShort(b *testing.B, in Instance, f func()) {
	shape := in.Params().shape()
	bare := kernel.NewState(in.kernel(), shape, make([]byte, shape.Size()))
	best := race(b, 100, f, rival{run: bare.Permute})
	b.ReportMetric(float64(best[0])/float64(best[1]), "permutations")
}

func BenchmarkShortMessage(b *testing.B) {
	for _, n := range []int{64, 1300, 4096} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			benchNamed(b, func(b *testing.B, in Instance) { raceShort(b, in, wrapper(in, n)) })
		})
	}
}

func BenchmarkNewSession(b *testing.B) {
	benchNamed(b, func(b *testing.B, in Instance) {
		raceShort(b, in, func() { newSession(in, WithForget(), WithStartTag()) })
	})
}

func BenchmarkSeal64(b *testing.B) {
	benchNamed(b, func(b *testing.B, in Instance) {
		a := must(NewAEAD(in, testKey))
		nonce, buf := make([]byte, a.NonceSize()), make([]byte, 64, 64+TagSize)
		raceShort(b, in, func() { a.Seal(buf[:0], nonce, buf, benchMetadata) })
	})
}
