package pki

import (
	"crypto"
	"crypto/x509"
	"time"
)

// Delegate signs for any chain and expiry, as a peer that ignores the rules may.
func Delegate(chain []*x509.Certificate, signer crypto.Signer, role Role, key [32]byte, expiry time.Time) ([]byte, error) {
	scheme, err := schemeFor(signer.Public())
	if err != nil {
		return nil, err
	}
	return (&pair{chain, signer, scheme}).delegate(role, key, expiry)
}

// CountBundle parses a file, and counts its certificates, CRLs and keys.
func CountBundle(file []byte) (int, error) {
	b, err := parseBundle(file)
	for _, cert := range b.certs {
		describe(cert)
	}
	return len(b.certs) + len(b.crls) + len(b.keys), err
}

// Judge returns a function that holds a peer to a's files as they are now, as a sweep does.
func (a *Authority) Judge() func(*Peer) error {
	t, _ := a.current()
	return func(p *Peer) error { return p.revokedIn(t) }
}
