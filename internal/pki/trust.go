package pki

import (
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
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
	issuers sync.Map // the results of issuersOf, by DER
	cache   cache

	// While a file has a root's CRL with a wrong signature, its earlier CRLs stay in force too.
	problem  error
	lastGood map[string][]*crl // by path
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
	t.lastGood = make(map[string][]*crl)
	for _, b := range bundles {
		t.lastGood[b.path] = b.crls
		if err := t.checkSigners(b); err != nil {
			t.problem = errors.Join(t.problem, err)
			t.lastGood[b.path] = old.lastGood[b.path]
			t.crls = append(t.crls, old.lastGood[b.path]...)
		}
	}
	return t
}

// checkSigners finds a CRL that seems to be a root's, and would revoke nothing.
func (t *trust) checkSigners(b *bundle) error {
	roots := slices.Collect(maps.Values(t.roots))
	for _, list := range b.crls {
		if i := slices.IndexFunc(roots, list.names); i >= 0 && !slices.ContainsFunc(roots, list.isFrom) {
			return fmt.Errorf("%s: the CRL of %s is not signed by that root; fetch it again, or remove it", b.path, describe(roots[i]))
		}
	}
	return nil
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
