package keyak

import (
	"bytes"
	"fmt"
)

// An Option changes how [NewSession] starts a session. Both ends must agree on
// forgetting, on the tag size, and on whether there is a start tag.
type Option func(*options)

type options struct {
	forget   bool
	startTag bool
	verify   bool
	claimed  []byte // the start tag to verify
	tagSize  int
}

// WithForget makes the session forget at its start, and after every message
// until [Session.SetForget] says otherwise. A state that is stolen later then
// reveals neither the key nor the earlier messages.
func WithForget() Option {
	return func(o *options) { o.forget = true }
}

// WithStartTag makes a start tag, which proves to the other end that this one
// has the same key and nonce. [Session.StartTag] returns it.
func WithStartTag() Option {
	return func(o *options) { o.startTag = true }
}

// VerifyStartTag makes [NewSession] fail with [ErrAuth] unless tag is the start
// tag that the other end made with [WithStartTag]. An empty tag never is.
func VerifyStartTag(tag []byte) Option {
	tag = bytes.Clone(tag)
	return func(o *options) { o.startTag, o.verify, o.claimed = true, true, tag }
}

// WithTagSize cuts every tag of the session, the start tag too, to its first n
// bytes, which must be at least [MinTagSize]. A guess at such a tag succeeds
// with probability 2⁻⁸ⁿ, and a session allows one guess.
func WithTagSize(n int) Option {
	return func(o *options) { o.tagSize = n }
}

func applyOptions(opts []Option, wholeTag int) (options, error) {
	o := options{tagSize: wholeTag}
	for _, opt := range opts {
		opt(&o)
	}
	if least := min(MinTagSize, wholeTag); o.tagSize < least || o.tagSize > wholeTag {
		return options{}, fmt.Errorf("keyak: tag size of %d bytes: use %d to %d", o.tagSize, least, wholeTag)
	}
	return o, nil
}
