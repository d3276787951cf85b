package pki

import (
	"bytes"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"
)

const (
	// A delegation is signed for lifetime, and replaced after signEvery. A peer's clock may
	// thus be eleven hours ahead, or twelve behind.
	lifetime  = maxLifetime / 2
	signEvery = time.Hour
)

// A Certificate is this end's chain and its key, as they are renewed.
type Certificate struct {
	// source returns the latest good pair, if there has been one, and what is wrong now.
	source func() (*pair, error)
	news   news

	signing sync.Mutex // held while the signer is at work, and taken before mu

	mu     sync.Mutex // guards the rest
	signed map[subject]*Shown
	key    func() crypto.PrivateKey // see KeyOf; a closure, which no formatting can show
}

type subject struct {
	role Role
	key  [32]byte
}

// LoadCertificate is identity.Load.
func LoadCertificate(certFile, keyFile string) (*Certificate, error) {
	return FollowCertificate(File{Path: certFile}, File{Path: keyFile})
}

// FollowCertificate is LoadCertificate for files that may have been read.
func FollowCertificate(cert, key File) (*Certificate, error) {
	certFile, keyFile := cert.Path, key.Path
	f, err := follow(func(files []bundle) (*pair, error) {
		certs, keys := files[0], files[len(files)-1]
		switch {
		case len(certs.certs) == 0:
			return nil, fmt.Errorf("%s: %w", certFile, certs.lacks("certificate"))
		case len(keys.keys) == 0:
			return nil, fmt.Errorf("%s: %w", keyFile, keys.lacks("private key"))
		}
		p, err := newPair(certs.certs, keys.keys[0])
		if err != nil {
			return nil, fmt.Errorf("%s, with the key in %s: %w", certFile, keyFile, err)
		}
		return p, nil
	}, slices.CompactFunc([]File{cert, key}, func(a, b File) bool { return a.Path == b.Path })...)
	if err != nil {
		return nil, err
	}
	return &Certificate{source: f.current}, nil
}

// NewCertificate is identity.New.
func NewCertificate(get func() (*tls.Certificate, error)) *Certificate {
	if get == nil {
		return new(Certificate)
	}
	var mu sync.Mutex // guards the two below
	var last *pair
	var lastChain [][]byte
	return &Certificate{source: func() (*pair, error) {
		cert, err := get()
		mu.Lock()
		defer mu.Unlock()
		switch {
		case err != nil:
			return last, err
		case cert == nil || len(cert.Certificate) == 0:
			return last, errors.New("the function of identity.New returned no certificate")
		case slices.EqualFunc(cert.Certificate, lastChain, bytes.Equal):
			return last, nil
		}
		certs, err := x509.ParseCertificates(slices.Concat(cert.Certificate...))
		if err != nil || len(certs) == 0 {
			return last, errors.Join(errors.New("the function of identity.New returned a damaged certificate"), err)
		}
		p, err := newPair(certs, cert.PrivateKey)
		if err == nil {
			last, lastChain = p, slices.Clone(cert.Certificate)
		}
		return last, err
	}}
}

// IsZero reports whether c came from no constructor.
func (c *Certificate) IsZero() bool { return c.source == nil }

// Chain returns what c now shows, the leaf first. With a problem, that is the last chain that
// was good, if there has been one.
func (c *Certificate) Chain() (chain []*x509.Certificate, problem error) {
	p, problem := c.source()
	if p == nil {
		return nil, problem
	}
	return slices.Clone(p.chain), problem
}

// NewProblem returns the problem that a handshake has met with c's source, unless it has
// returned that one before. c may be nil.
func (c *Certificate) NewProblem() error {
	if c == nil {
		return nil
	}
	return c.news.take()
}

// KeyOf returns the X25519 key of an end that has c and no key of its own. The first call
// makes it with generate.
func KeyOf[K crypto.PrivateKey](c *Certificate, generate func() (K, error)) (K, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.key == nil {
		key, err := generate()
		if err != nil {
			return key, err
		}
		c.key = func() crypto.PrivateKey { return key }
	}
	return c.key().(K), nil
}

// Show returns a delegation to key. However often it is called, it signs once an hour for each
// role and key, and once for each new certificate. After a failure it tries once a second.
func (c *Certificate) Show(role Role, key [32]byte) (*Shown, error) {
	p, problem := c.source()
	if p == nil {
		return nil, fmt.Errorf("keyaknet: this end has no certificate: %w", problem)
	}
	s := c.delegation(p, subject{role, key})
	if s.Field == nil {
		return nil, fmt.Errorf("keyaknet: %w", s.problem)
	}
	shown := *s
	shown.problem = errors.Join(problem, s.problem)
	c.news.note(shown.problem)
	return &shown, nil
}

// delegation returns the cached delegation, or else signs. One without a Field is a failure.
func (c *Certificate) delegation(p *pair, to subject) *Shown {
	s, due := c.cached(p, to)
	switch {
	case !due:
		return s
	case s.Field == nil:
		c.signing.Lock()
	case !c.signing.TryLock(): // a slow signer holds up one handshake, not all
		return s
	}
	defer c.signing.Unlock()
	if s, due = c.cached(p, to); !due {
		return s
	}
	now := time.Now().Round(0) // the wall clock is the one that peers judge by
	next := &Shown{role: to.role, pair: p, expiry: now.Add(lifetime), signedAt: now, keepFor: signEvery}
	if next.Field, next.problem = p.delegate(to.role, to.key, next.expiry); next.problem != nil {
		next.keepFor = time.Second
		if s.Field != nil {
			next.Field, next.expiry = s.Field, s.expiry
		}
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.signed == nil {
		c.signed = make(map[subject]*Shown)
	}
	maps.DeleteFunc(c.signed, func(_ subject, s *Shown) bool { return s.pair != p || now.After(s.expiry) })
	c.signed[to] = next
	return next
}

// cached returns the last outcome of signing, if it still holds, and whether to sign again.
func (c *Certificate) cached(p *pair, to subject) (_ *Shown, due bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.signed[to]
	if s == nil || s.pair != p || time.Now().After(s.expiry) {
		return new(Shown), true
	}
	return s, time.Since(s.signedAt).Abs() >= s.keepFor
}
