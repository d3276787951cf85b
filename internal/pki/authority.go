package pki

import (
	"bytes"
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

// A trust is one state of an Authority.
type trust struct {
	version uint64
	bundles []*bundle
	pool    *x509.CertPool
	roots   map[string]*x509.Certificate // by their DER; nil if pool is not ours
	crls    []*crl
	cache   cache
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
			return &bundle{certs: b.certs, crls: b.crls}, nil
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
	for i, b := range t.bundles {
		for _, list := range b.crls {
			if err := t.checkSigner(list); err != nil {
				return nil, fmt.Errorf("%s: %w", paths[i], err)
			}
		}
	}
	return a, nil
}

// checkSigner finds a CRL that seems to be a root's, and would revoke nothing.
func (t *trust) checkSigner(list *crl) (err error) {
	for _, root := range t.roots {
		switch {
		case !list.names(root):
		case list.isFrom(root):
			return nil
		default:
			err = fmt.Errorf("the CRL of %s is not signed by that root; fetch it again, or remove it", describe(root))
		}
	}
	return err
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

// Roots returns the roots in a's files. With a problem, some are from a file as it last was
// when it was good.
func (a *Authority) Roots() (roots []*x509.Certificate, problem error) {
	for _, f := range a.followed() {
		b, err := f.current()
		roots, problem = append(roots, b.certs...), errors.Join(problem, err)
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
	if a.trust != nil && slices.Equal(a.trust.bundles, bundles) {
		return a.trust, problem
	}
	t := &trust{version: 1, bundles: bundles, pool: x509.NewCertPool(), roots: make(map[string]*x509.Certificate)}
	if a.trust != nil {
		t.version += a.trust.version
	}
	for _, b := range bundles {
		t.crls = append(t.crls, b.crls...)
		for _, root := range b.certs {
			t.pool.AddCert(root)
			t.roots[string(root.Raw)] = root
		}
	}
	a.trust = t
	return t, problem
}

// judge returns an error if t has revoked a certificate of a verified path, or lacks its root.
func (t *trust) judge(path []*x509.Certificate) *Error {
	last := path[len(path)-1]
	if t.roots != nil && t.roots[string(last.Raw)] == nil {
		return refuse(UnknownAuthority, nil, "its root %s is no longer trusted", describe(last))
	}
	if len(t.crls) == 0 {
		return nil
	}
	for i, cert := range path[:len(path)-1] {
		if err := t.revocation(cert, path[i+1]); err != nil {
			return err
		}
	}
	// An intermediate that is trusted directly can still be revoked by its own root.
	for _, root := range t.roots {
		if bytes.Equal(root.RawSubject, last.RawIssuer) {
			if err := t.revocation(last, root); err != nil {
				return err
			}
		}
	}
	return nil
}

func (t *trust) revocation(cert, issuer *x509.Certificate) *Error {
	if slices.ContainsFunc(t.crls, func(list *crl) bool { return list.revokes(cert, issuer) }) {
		return refuse(Revoked, nil, "the certificate of %s (serial %X) has been revoked by %s", describe(cert), cert.SerialNumber, describe(issuer))
	}
	return nil
}
