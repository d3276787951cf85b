package pki

import (
	"bytes"
	"crypto/x509"
	"fmt"
	"slices"
	"sync"
)

// A trust is one state of an Authority.
type trust struct {
	version uint64
	bundles []*bundle
	pool    *x509.CertPool
	roots   map[string]*x509.Certificate // by their DER; nil if pool is not ours
	crls    []*crl
	problem error    // a root's CRL has a wrong signature
	issuers sync.Map // the results of issuersOf, by DER
	cache   cache
}

// newTrust returns the trust that follows old.
func newTrust(bundles []*bundle, old *trust) *trust {
	t := &trust{version: old.version + 1, bundles: bundles, pool: x509.NewCertPool(), roots: make(map[string]*x509.Certificate)}
	for _, b := range bundles {
		t.crls = append(t.crls, b.crls...)
		for _, root := range b.certs {
			t.pool.AddCert(root)
			t.roots[string(root.Raw)] = root
		}
	}
	for _, b := range bundles {
		for _, list := range b.crls {
			if root := t.falseSigner(list); root != nil {
				t.problem = fmt.Errorf("%s: the CRL of %s is not signed by that root; fetch it again, or remove it", b.path, describe(root))
				t.keepCRLs(old, root)
			}
		}
	}
	return t
}

// falseSigner returns a root whose name list gives, if no root of that name has signed it. Such
// a list would revoke nothing.
func (t *trust) falseSigner(list *crl) (named *x509.Certificate) {
	for _, root := range t.roots {
		if list.names(root) {
			if list.isFrom(root) {
				return nil
			}
			named = root
		}
	}
	return named
}

// keepCRLs takes over old's lists for each root of that name which has none in t.
func (t *trust) keepCRLs(old *trust, named *x509.Certificate) {
	for _, root := range t.roots {
		isIts := func(list *crl) bool { return list.isFrom(root) }
		if !bytes.Equal(root.RawSubject, named.RawSubject) || slices.ContainsFunc(t.crls, isIts) {
			continue
		}
		for _, list := range old.crls {
			if isIts(list) {
				t.crls = append(t.crls, list)
			}
		}
	}
}

// revocationOn returns an error if a certificate of a verified path is revoked. The path may end
// at an intermediate that is trusted directly, so it goes on through the issuers among t's roots.
func (t *trust) revocationOn(path []*x509.Certificate) *Error {
	if len(t.crls) == 0 {
		return nil
	}
	for i, cert := range path[:len(path)-1] {
		if err := t.revocation(cert, path[i+1]); err != nil {
			return err
		}
	}
	above := []*x509.Certificate{path[len(path)-1]}
	for i := 0; i < len(above); i++ { // it grows
		for _, issuer := range t.issuersOf(above[i]) {
			if err := t.revocation(above[i], issuer); err != nil {
				return err
			}
			if !slices.Contains(above, issuer) {
				above = append(above, issuer)
			}
		}
	}
	return nil
}

// issuersOf returns the roots that have signed cert, which is itself one of them.
func (t *trust) issuersOf(cert *x509.Certificate) []*x509.Certificate {
	if issuers, ok := t.issuers.Load(string(cert.Raw)); ok {
		return issuers.([]*x509.Certificate)
	}
	var issuers []*x509.Certificate
	for _, root := range t.roots {
		if issued(root, cert) {
			issuers = append(issuers, root)
		}
	}
	t.issuers.Store(string(cert.Raw), issuers)
	return issuers
}

func (t *trust) revocation(cert, issuer *x509.Certificate) *Error {
	if slices.ContainsFunc(t.crls, func(list *crl) bool { return list.revokes(cert, issuer) }) {
		return refuse(Revoked, nil, "the certificate of %s (serial %X) has been revoked by %s", describe(cert), cert.SerialNumber, describe(issuer))
	}
	return nil
}
