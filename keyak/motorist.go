package keyak

import "crypto/subtle"

// A motorist is the Motorist mode over one engine. The paper's phases (ready,
// riding, failed) belong to the Session, which decides what may be called.
type motorist struct {
	engine engine
}

// startEngine begins a session from the SUV that the key and nonce make. It
// fills tag, which is τ long, or empty for a start without a tag.
func (m *motorist) startEngine(key, nonce, tag []byte, forget bool) {
	var buf [maxKeyPack]byte
	pack := buf[:m.engine.size.keyPack]
	packKey(pack, key)
	m.engine.injectCollective(pack, nonce, true)
	clear(pack)
	m.end(tag, forget)
}

// wrap encrypts or decrypts one message, and fills tag, which is τ long.
func (m *motorist) wrap(out, in, a, tag []byte, unwrap, forget bool) {
	a = m.crypt(out, in, a, unwrap)
	m.finish(a, tag, forget)
}

// crypt is the first loop of the paper's Wrap, and may be called once for each
// piece of a message. It leaves the last block open, and returns the metadata
// that found no room beside the earlier ones.
func (m *motorist) crypt(out, in, a []byte, unwrap bool) []byte {
	e := &m.engine
	for len(in) > 0 {
		n := 0
		if e.full() {
			next := in
			if a = e.inject(a); len(a) > 0 {
				next = in[:min(len(in), e.omega)] // one block, which has metadata too
			}
			if n = e.cryptBlocks(out, next, unwrap); n == 0 {
				e.spark()
			}
		}
		if n == 0 {
			n = e.crypt(out, in, unwrap)
		}
		out, in = out[n:], in[n:]
	}
	return a
}

// finish is the rest of Wrap: the remaining metadata, the knot and the tag.
func (m *motorist) finish(a, tag []byte, forget bool) {
	e := &m.engine
	for a = e.inject(a); len(a) > 0; {
		if n := e.injectBlocks(a); n > 0 {
			a = a[n:]
			continue
		}
		e.spark()
		a = e.inject(a)
	}
	m.end(tag, forget || e.pistons > 1)
}

// end makes a knot if asked, and then fills tag as HandleTag does.
func (m *motorist) end(tag []byte, knot bool) {
	if knot {
		if m.engine.knotAndTag(tag) {
			return
		}
		m.makeKnot()
	}
	m.engine.getTags(tag, 1, len(tag))
}

// makeKnot makes every piston depend on all the others. It also forgets: each
// piston is fed its own chaining value, and no state can be run back past that.
func (m *motorist) makeKnot() {
	var chain [8 * 32]byte // enough for the named instances
	if m.engine.pistons*m.engine.size.chain > len(chain) {
		m.makeLongKnot()
		return
	}
	m.knot(chain[:])
}

// makeLongKnot keeps its large frame off the stacks of the named instances.
//
//go:noinline
func (m *motorist) makeLongKnot() {
	var chain [maxPistons * maxChain]byte
	m.knot(chain[:])
}

func (m *motorist) knot(buf []byte) {
	e := &m.engine
	chain := buf[:e.pistons*e.size.chain]
	e.getTags(chain, e.pistons, e.size.chain)
	e.injectCollective(chain, nil, false)
	clear(chain)
}

// seal wraps plaintext into out, and fills the rest of out with the tag.
func (m *motorist) seal(out, plaintext, metadata []byte, forget bool) {
	n := len(plaintext)
	if len(out)-n == m.engine.size.tag {
		m.wrap(out[:n], plaintext, metadata, out[n:], false, forget)
		return
	}
	var tag [maxSqueezeRate]byte
	m.wrap(out[:n], plaintext, metadata, tag[:m.engine.size.tag], false, forget)
	copy(out[n:], tag[:])
}

// open unwraps the start of cryptogram into out, and checks that the rest is
// the tag, as HandleTag does. If it is not, open erases out.
func (m *motorist) open(out, cryptogram, metadata []byte, forget bool) bool {
	var tag [maxSqueezeRate]byte
	ciphertext, claimed := cryptogram[:len(out)], cryptogram[len(out):]
	m.wrap(out, ciphertext, metadata, tag[:m.engine.size.tag], true, forget)
	if subtle.ConstantTimeCompare(tag[:len(claimed)], claimed) != 1 {
		clear(out)
		clear(tag[:])
		return false
	}
	return true
}
