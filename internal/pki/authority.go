package pki

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"
)

// An Authority is the roots that this end trusts and the CRLs that it knows, as they change.
type Authority struct {
	get  func() (*x509.CertPool, error) // in place of files
	news news

	reading sync.Mutex // guards the next two, and keeps an older trust from replacing a newer
	trust   *trust
	files   []*follower[bundle] // each by itself, so that a damaged one holds back no other's CRL

	mu       sync.Mutex // guards the rest; no other lock is taken under it
	watchers map[*watcher]struct{}
	timer    *time.Timer // runs while there are watchers
	swept    uint64      // the version of the trust that they were last held to
}

// LoadAuthority is identity.LoadAuthority.
func LoadAuthority(paths ...string) (*Authority, error) {
	files := make([]File, len(paths))
	for i, path := range paths {
		files[i].Path = path
	}
	return FollowAuthority(files...)
}

// FollowAuthority is LoadAuthority for files that may have been read.
func FollowAuthority(files ...File) (*Authority, error) {
	a := new(Authority)
	var paths []string
	for _, file := range files {
		paths = append(paths, file.Path)
		f, err := follow(func(read []bundle) (*bundle, error) {
			b := read[0]
			if len(b.certs)+len(b.crls) == 0 {
				return nil, fmt.Errorf("%s: %w", file.Path, b.lacks("certificate or CRL"))
			}
			return &bundle{path: file.Path, certs: b.certs, crls: b.crls}, nil
		}, file)
		if err != nil {
			return nil, err
		}
		a.files = append(a.files, f)
	}
	t, _ := a.fromFiles()
	if len(t.roots) == 0 {
		return nil, fmt.Errorf("an authority needs a root certificate, and its files (%s) hold none", quoteList(paths))
	}
	if t.problem != nil {
		return nil, t.problem
	}
	return a, nil
}

// NewAuthority is identity.NewAuthority.
func NewAuthority(get func() (*x509.CertPool, error)) *Authority { return &Authority{get: get} }

// IsZero reports whether a came from no constructor.
func (a *Authority) IsZero() bool { return a.get == nil && a.followed() == nil }

func (a *Authority) followed() []*follower[bundle] {
	a.reading.Lock()
	defer a.reading.Unlock()
	return a.files
}

// Roots returns the roots in a's files. With a problem, some roots or CRLs are from a file as it
// last was when it was good.
func (a *Authority) Roots() (roots []*x509.Certificate, problem error) {
	t, problem := a.fromFiles()
	for _, b := range t.bundles {
		roots = append(roots, b.certs...)
	}
	return roots, problem
}

// NewProblem is like [Certificate.NewProblem].
func (a *Authority) NewProblem() error {
	if a == nil {
		return nil
	}
	return a.news.take()
}

func (a *Authority) current() (*trust, error) {
	if a.get == nil {
		t, problem := a.fromFiles()
		a.news.note(problem)
		return t, nil
	}
	pool, err := a.get()
	if err == nil && pool == nil { // which package x509 would take for the system's roots
		err = errors.New("the function of identity.NewAuthority returned no pool")
	}
	if err != nil {
		return nil, err
	}
	a.reading.Lock()
	defer a.reading.Unlock()
	if a.trust == nil || a.trust.pool != pool { // a pool can only grow, so what it has verified holds
		a.trust = &trust{pool: pool}
	}
	return a.trust, nil
}

func (a *Authority) fromFiles() (_ *trust, problem error) {
	a.reading.Lock()
	defer a.reading.Unlock()
	bundles := make([]*bundle, len(a.files))
	for i, f := range a.files {
		var err error
		bundles[i], err = f.current()
		problem = errors.Join(problem, err)
	}
	if a.trust == nil || !slices.Equal(a.trust.bundles, bundles) {
		a.trust = newTrust(bundles, cmp.Or(a.trust, new(trust)))
	}
	return a.trust, errors.Join(problem, a.trust.problem)
}
