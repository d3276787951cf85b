package pki

import (
	"bytes"
	"crypto/x509"
	"fmt"
	"slices"
	"time"
)

// These bound what a stranger can make us parse and verify. docs/protocol.md states them.
const (
	maxChain      = 5
	maxChainBytes = 11 << 10
	maxDelegation = 12 << 10 // such a chain, and a signature
)

var errLongChain = fmt.Errorf("the chain has more than %d certificates", maxChain)

// checkChain applies the rules that need no signature check, to our own chain and to a peer's.
// They leave each certificate one possible issuer in the chain, where package x509 would try
// up to a hundred signatures, under keys of any size.
func checkChain(chain []*x509.Certificate) error {
	if len(chain) > maxChain {
		return errLongChain
	}
	size := 0
	for i, cert := range chain {
		size += len(cert.Raw)
		if _, err := schemeFor(cert.PublicKey); err != nil {
			return fmt.Errorf("in the certificate of %s, %w", describe(cert), err)
		}
		if i == 0 {
			continue
		}
		if !bytes.Equal(cert.RawSubject, chain[i-1].RawIssuer) {
			return fmt.Errorf("certificate %d of the chain is not the issuer of the one before it", i+1)
		}
		if slices.ContainsFunc(chain[1:i], func(c *x509.Certificate) bool { return bytes.Equal(c.RawSubject, cert.RawSubject) }) {
			return fmt.Errorf("the chain has two authorities named %s", describe(cert))
		}
	}
	switch {
	case size > maxChainBytes:
		return fmt.Errorf("the chain has %d bytes; the limit is %d", size, maxChainBytes)
	case chain[0].IsCA:
		return fmt.Errorf("the certificate of %s is an authority's (CA:TRUE); use one that an authority has issued", describe(chain[0]))
	}
	return nil
}

// validity returns the times between which all of chain is valid.
func validity(chain []*x509.Certificate) (start, end time.Time) {
	start = slices.MaxFunc(chain, func(a, b *x509.Certificate) int { return a.NotBefore.Compare(b.NotBefore) }).NotBefore
	end = slices.MinFunc(chain, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }).NotAfter
	return start, end
}

// End returns when the first of the certificates in chain expires.
func End(chain []*x509.Certificate) time.Time {
	_, end := validity(chain)
	return end
}
