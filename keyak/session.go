package keyak

import (
	"bytes"
	"crypto/subtle"
	"errors"
	"fmt"
)

// ErrAuth means that a tag is wrong: the message was changed, cut, replayed or
// reordered, or the two ends differ in key, nonce, metadata or options.
var ErrAuth = errors.New("keyak: message authentication failed")

// A phase says what a session may do next.
type phase uint8

const (
	unstarted phase = iota // a Session that NewSession did not make
	riding
	wrapping // a Message is open
	failed
	wiped
)

// refusals holds the error for each phase in which no message may begin.
var refusals = [...]error{
	unstarted: errors.New("keyak: session not started: make it with NewSession"),
	wrapping:  errors.New("keyak: a message is still open: call its End first"),
	failed:    fmt.Errorf("%w earlier in this session: start a new one", ErrAuth),
	wiped:     errors.New("keyak: session was wiped: start a new one"),
}

// A Session wraps and unwraps a sequence of messages. Each tag authenticates
// its message and all those before it, so both ends must see the same messages
// in the same order; either end may wrap any of them.
//
// A Session is not safe for concurrent use, and must not be copied.
type Session struct {
	motorist motorist
	startTag []byte
	tagSize  int
	forget   bool
	phase    phase
}

// NewSession starts a session. The key has [MinKeySize] bytes or more; the
// nonce has any length.
//
// No two sessions that wrap may share both key and nonce. If two do, they show
// how far their messages agree and, for each piston, the XOR of the first
// fragments of plaintext that differ, whatever their metadata; and a cryptogram
// of one is valid in the other.
func NewSession(in Instance, key, nonce []byte, opts ...Option) (*Session, error) {
	if err := in.checkKey(key); err != nil {
		return nil, err
	}
	o, err := applyOptions(opts, in.Params().TagBits/8)
	if err != nil {
		return nil, err
	}
	s := start(in, key, nonce, o)
	if o.verify && subtle.ConstantTimeCompare(s.startTag, o.claimed) != 1 {
		s.Wipe()
		return nil, ErrAuth
	}
	return s, nil
}

// start is NewSession after its checks.
func start(in Instance, key, nonce []byte, o options) *Session {
	p := in.Params()
	s := &Session{
		motorist: motorist{newEngine(p, in.kernel(), make([]byte, p.shape().Size()))},
		tagSize:  o.tagSize,
		forget:   o.forget,
		phase:    riding,
	}
	var tag []byte
	if o.startTag {
		tag = make([]byte, p.TagBits/8)
		s.startTag = tag[:o.tagSize]
	}
	s.motorist.startEngine(key, nonce, tag, o.forget)
	return s
}

// StartTag returns a copy of the start tag, or nil if the session has none.
func (s *Session) StartTag() []byte { return bytes.Clone(s.startTag) }

// Overhead returns the length of a tag: what Wrap adds to a plaintext.
func (s *Session) Overhead() int { return s.tagSize }

// SetForget says whether the messages that follow forget; see [WithForget].
// Both ends must change it at the same message. An instance with more than one
// piston forgets in every message anyway.
func (s *Session) SetForget(forget bool) { s.forget = forget }

// Wrap encrypts plaintext, authenticates it together with metadata, and appends
// the ciphertext and then the tag to dst. Either input may be empty.
//
// To wrap in place, pass plaintext[:0] as dst. Any other overlap of the
// appended bytes with plaintext or metadata is an error, which leaves the
// session as it was. Wrap allocates only if dst lacks the capacity.
func (s *Session) Wrap(dst, plaintext, metadata []byte) ([]byte, error) {
	if s.phase != riding {
		return nil, refusals[s.phase]
	}
	dst, out, err := extend(dst, len(plaintext)+s.tagSize, plaintext, metadata)
	if err != nil {
		return nil, err
	}
	s.motorist.seal(out, plaintext, metadata, s.forget)
	return dst, nil
}

// Unwrap checks a cryptogram (ciphertext, then tag) with its metadata, and
// appends the plaintext to dst. The rules on overlap and allocation are Wrap's.
//
// If the tag is wrong or missing, Unwrap zeroes what it appended, wipes the
// session and returns [ErrAuth]; every later call fails with an error that
// matches it.
func (s *Session) Unwrap(dst, cryptogram, metadata []byte) ([]byte, error) {
	if s.phase != riding {
		return nil, refusals[s.phase]
	}
	if n := len(cryptogram) - s.tagSize; n >= 0 {
		dst, out, err := extend(dst, n, cryptogram, metadata)
		if err != nil {
			return nil, err
		}
		if s.motorist.open(out, cryptogram, metadata, s.forget) {
			return dst, nil
		}
	}
	s.Wipe()
	s.phase = failed
	return nil, ErrAuth
}

// Wipe zeroes the session's state. The session refuses all further work.
func (s *Session) Wipe() {
	s.motorist.engine.state.Wipe()
	clear(s.startTag[:cap(s.startTag)])
	s.startTag = nil
	if s.phase != failed {
		s.phase = wiped
	}
}

// Format prints a fixed text for every verb, which keeps the state out of logs.
func (Session) Format(f fmt.State, _ rune) { _, _ = f.Write([]byte("keyak.Session")) }
