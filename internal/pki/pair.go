package pki

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
)

// A pair is a chain that is fit to be sent, and the key of its leaf.
type pair struct {
	chain  []*x509.Certificate
	signer crypto.Signer
	scheme scheme
}

// newPair finds the key's certificate among certs, and its issuers, in whatever order they
// come. It leaves out the root, which a peer must have already.
func newPair(certs []*x509.Certificate, key crypto.PrivateKey) (*pair, error) {
	signer, ok := key.(crypto.Signer)
	if !ok {
		return nil, errors.New("the key cannot sign; give the certificate's own key, not an X25519 key")
	}
	scheme, err := schemeFor(signer.Public())
	if err != nil {
		return nil, err
	}
	leaf := latest(certs, func(c *x509.Certificate) bool {
		public, ok := c.PublicKey.(interface{ Equal(crypto.PublicKey) bool })
		return ok && public.Equal(signer.Public())
	})
	if leaf == nil {
		return nil, fmt.Errorf("the key does not match the certificate of %s; give the key that the certificate was issued for", describe(certs[0]))
	}
	chain := []*x509.Certificate{leaf}
	for len(chain) <= maxChain {
		last := chain[len(chain)-1]
		issuer := latest(certs, func(c *x509.Certificate) bool {
			return !slices.Contains(chain, c) && issued(c, last) && !issued(c, c)
		})
		if issuer == nil {
			break
		}
		chain = append(chain, issuer)
	}
	if err := checkChain(chain); err != nil {
		return nil, err
	}
	return &pair{chain, signer, scheme}, nil
}

// latest returns the certificate that ends last among those that fit, or nil. A file may hold
// one beside its renewal.
func latest(certs []*x509.Certificate, fits func(*x509.Certificate) bool) (found *x509.Certificate) {
	for _, cert := range certs {
		if fits(cert) && (found == nil || cert.NotAfter.After(found.NotAfter)) {
			found = cert
		}
	}
	return found
}

func issued(issuer, cert *x509.Certificate) bool {
	return bytes.Equal(issuer.RawSubject, cert.RawIssuer) &&
		issuer.CheckSignature(cert.SignatureAlgorithm, cert.RawTBSCertificate, cert.Signature) == nil
}
