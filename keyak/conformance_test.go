package keyak

import (
	"bytes"
	"encoding/hex"
	"math/bits"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/vectors"
)

// TestConformance is the designers' test. It folds the output of thousands of
// sessions into one tag for each instance, which they publish.
func TestConformance(t *testing.T) {
	for in, want := range map[Instance]string{
		River: "6eba81330bb85a4d8db37fde4d67cd0e",
		Lake:  "8395c64122bb430432d8b0298209b736",
		Sea:   "b8c0e23522cc1de14c22d0b8af738e33",
		Ocean: "707c0647f9e852b600eed0f11c66e11d",
		Lunar: "b7ec211dc030d24d667044c2ed345211",
	} {
		onKernels(t, in, func(t *testing.T) {
			// The collector's key is empty, which NewSession would refuse.
			c := conformance{t: t, in: in, collector: start(in, nil, nil, options{tagSize: TagSize})}
			c.varyKeyAndNonce()
			c.varyPlaintext()
			c.varyMetadata()
			c.longSessions()
			if got := hex.EncodeToString(must(c.collector.Wrap(nil, nil, nil))); got != want {
				t.Errorf("tag = %s, want %s", got, want)
			}
		})
	}
}

type conformance struct {
	t                *testing.T
	in               Instance
	collector        *Session
	sender, receiver *Session
}

// flags are the test's (F, T): forget, and start tag.
var flags = [][2]int{{0, 0}, {0, 1}, {1, 0}, {1, 1}}

func gen(n, a, s int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(a+161*n+i) - bits.RotateLeft8(byte(i), s)
	}
	return b
}

func (c *conformance) collect(b []byte) { must(c.collector.Wrap(nil, nil, b)) }

func (c *conformance) start(key, nonce []byte, ft [2]int) {
	c.sender, c.receiver = startPair(c.in, key, nonce, ft[0] == 1, ft[1] == 1)
	if ft[1] == 1 {
		c.collect(c.sender.StartTag())
	}
}

func (c *conformance) wrap(metadata, plaintext []byte) {
	cryptogram := must(c.sender.Wrap(nil, plaintext, metadata))
	c.collect(cryptogram[:len(plaintext)])
	c.collect(cryptogram[len(plaintext):])
	if testing.Short() {
		return
	}
	if got, err := c.receiver.Unwrap(nil, cryptogram, metadata); err != nil || !bytes.Equal(got, plaintext) {
		c.t.Fatalf("%d bytes with %d of metadata do not unwrap: %v", len(plaintext), len(metadata), err)
	}
}

// dimensions returns ΠRs, ΠRa and the nonce length N0.
func (c *conformance) dimensions() (rs, ra, n0 int) {
	p := c.in.Params()
	if n0 = 150; c.in == River {
		n0 = 58
	}
	return p.Pistons * p.sizes().squeeze, p.Pistons * p.sizes().absorb, n0
}

// step is 1 in the first of a series of sweeps, and coarser in the others.
func (c *conformance) step(sweep int, ft [2]int) int {
	if sweep == 0 {
		return 1
	}
	p := c.in.Params()
	return (p.Pistons+ft[0])*(p.Width/200+ft[1]) + 1
}

func (c *conformance) varyKeyAndNonce() {
	for k, step := 16, 1; k <= 32; k, step = k+1, 200 {
		for n := 0; n <= 200; n += step {
			for _, ft := range flags {
				c.start(gen(k, k+n+0x12, 3), gen(n, k+n+0x45, 6), ft)
				c.sender.SetForget(false)
				c.receiver.SetForget(false)
				c.wrap([]byte("ABC"), []byte("DEF"))
			}
		}
	}
}

func (c *conformance) varyPlaintext() {
	rs, ra, n0 := c.dimensions()
	for _, ft := range flags {
		for sweep, a := range []int{0, 1, ra - rs - 1, ra - rs, ra - rs + 1} {
			for m := 0; m <= rs+1; m += c.step(sweep, ft) {
				x := a + m
				c.start(gen(16, 0x23+x, 4), gen(n0, 0x56+x, 7), ft)
				c.wrap(gen(a, 0xAB+x, 3), gen(m, 0xCD+x, 4))
				c.wrap(gen(a, 0xCD+x, 3), gen(m, 0xEF+x, 4))
			}
		}
	}
}

func (c *conformance) varyMetadata() {
	rs, ra, n0 := c.dimensions()
	for _, ft := range flags {
		for sweep, m := range []int{0, 1, rs - 1, rs, rs + 1} {
			for a := 0; a <= ra+1; a += c.step(sweep, ft) {
				x := a + m
				c.start(gen(16, 0x34+x, 5), gen(n0, 0x45+x, 6), ft)
				c.wrap(gen(a, 0x01+x, 5), gen(m, 0x23+x, 6))
				c.wrap(gen(a, 0x45+x, 5), gen(m, 0x67+x, 6))
			}
		}
	}
}

func (c *conformance) longSessions() {
	rs, ra, n0 := c.dimensions()
	for seed, ft := range flags {
		c.start(gen(16, seed, 1), gen(n0, seed, 2), ft)
		for a := 0; a <= 2*ra; a += a/3 + 1 {
			for m := 0; m <= 2*rs; m += m/2 + 1 + a {
				c.wrap(gen(a, 0x34+a+m, 3), gen(m, 0x45+a+m, 4))
			}
		}
	}
}

// startPair starts both ends of a session.
func startPair(in Instance, key, nonce []byte, forget, startTag bool) (sender, receiver *Session) {
	var both []Option
	if forget {
		both = []Option{WithForget()}
	}
	if !startTag {
		return must(NewSession(in, key, nonce, both...)), must(NewSession(in, key, nonce, both...))
	}
	sender = must(NewSession(in, key, nonce, append(both, WithStartTag())...))
	return sender, must(NewSession(in, key, nonce, append(both, VerifyStartTag(sender.StartTag()))...))
}

type knownSession struct {
	Instance                         string
	Width, Rounds, Pistons, Capacity int
	TagBits                          int `json:"tag_bits"`
	Key, Nonce                       vectors.Hex
	StartForget                      bool        `json:"start_forget"`
	StartTag                         vectors.Hex `json:"start_tag"`
	Messages                         []struct {
		Metadata, Plaintext, Ciphertext, Tag vectors.Hex
		Forget                               bool
	}
}

func TestKnownSessions(t *testing.T) {
	for _, file := range []string{"keyak-named.jsonl", "keyak-custom.jsonl"} {
		for _, v := range vectors.Load[knownSession](t, file) {
			in := must(NewInstance(Params{v.Width, v.Rounds, v.Pistons, v.Capacity, v.TagBits}))
			if v.Instance != "custom" && in.String() != v.Instance {
				t.Errorf("the parameters of %s give %v", v.Instance, in)
			}
			onKernels(t, in, func(t *testing.T) { v.check(t, in) })
		}
	}
}

func (v *knownSession) check(t *testing.T, in Instance) {
	sender, receiver := startPair(in, v.Key, v.Nonce, v.StartForget, len(v.StartTag) > 0)
	if got := sender.StartTag(); !bytes.Equal(got, v.StartTag) {
		t.Fatalf("start tag = %x, want %x", got, v.StartTag)
	}
	for i, m := range v.Messages {
		sender.SetForget(m.Forget)
		receiver.SetForget(m.Forget)
		want := append(bytes.Clone(m.Ciphertext), m.Tag...)
		if got := must(sender.Wrap(nil, m.Plaintext, m.Metadata)); !bytes.Equal(got, want) {
			t.Fatalf("message %d wraps to %x, want %x", i, got, want)
		}
		if got, err := receiver.Unwrap(nil, want, m.Metadata); err != nil || !bytes.Equal(got, m.Plaintext) {
			t.Fatalf("message %d unwraps to %x, %v; want %x", i, got, err, m.Plaintext)
		}
	}
}
