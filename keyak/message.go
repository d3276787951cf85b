package keyak

import (
	"bytes"
	"errors"
	"fmt"
)

var errMessageEnded = errors.New("keyak: message is not open: start one with Session.Begin")

// A Message wraps one plaintext that arrives in pieces. However it is split,
// the output is what one call of [Session.Wrap] would give.
//
// There is no counterpart for unwrapping, which would release plaintext before
// its tag is checked. To stream with checks, send several messages.
type Message struct {
	session  *Session // nil after End
	metadata []byte   // what has not been injected yet
	forget   bool
}

// Begin starts a message with a copy of the metadata. The session takes no
// other message until this one's End.
func (s *Session) Begin(metadata []byte) (*Message, error) {
	if s.phase != riding {
		return nil, refusals[s.phase]
	}
	s.phase = wrapping
	return &Message{session: s, metadata: bytes.Clone(metadata), forget: s.forget}, nil
}

// Wrap encrypts the next piece of plaintext and appends as many bytes of
// ciphertext to dst. The rules on overlap are those of [Session.Wrap].
func (m *Message) Wrap(dst, plaintext []byte) ([]byte, error) {
	if err := m.check(); err != nil {
		return nil, err
	}
	dst, out, err := extend(dst, len(plaintext), plaintext, nil)
	if err != nil {
		return nil, err
	}
	m.metadata = m.session.motorist.crypt(out, plaintext, m.metadata, false)
	return dst, nil
}

// End finishes the message and appends its tag to dst.
func (m *Message) End(dst []byte) ([]byte, error) {
	if err := m.check(); err != nil {
		return nil, err
	}
	s := m.session
	var tag [maxSqueezeRate]byte
	s.motorist.finish(m.metadata, tag[:s.motorist.engine.size.tag], m.forget)
	s.phase = riding
	*m = Message{}
	return append(dst, tag[:s.tagSize]...), nil
}

// Format prints a fixed text for every verb, which keeps the state out of logs.
func (Message) Format(f fmt.State, _ rune) { _, _ = f.Write([]byte("keyak.Message")) }

func (m *Message) check() error {
	switch {
	case m.session == nil || m.session.phase == riding:
		return errMessageEnded
	case m.session.phase != wrapping:
		return refusals[m.session.phase]
	}
	return nil
}
