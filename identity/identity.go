package identity

import (
	"crypto/tls"
	"crypto/x509"

	"github.com/keyaknet/keyaknet/internal/pki"
)

// A Certificate is an end's X.509 chain and the key of its leaf, as they are renewed. Many
// configs may share one. It needs no closing.
//
// Each key in the chain must be P-256, P-384, Ed25519, or RSA of 2048 to 4096 bits. Without
// its root, the chain may have five certificates and 11 KiB.
type Certificate pki.Certificate

// Load reads a chain and its key, which may be in one file. They may be PEM or DER, the chain
// in any order, and the key PKCS #8, PKCS #1 or SEC 1.
//
// The result follows the files: a handshake five seconds after a change uses it. While they
// are missing, damaged or do not match, the last good pair stays in use.
func Load(certFile, keyFile string) (*Certificate, error) {
	c, err := pki.LoadCertificate(certFile, keyFile)
	return (*Certificate)(c), err
}

// New returns a Certificate that comes from get, as from SPIFFE's Workload API or a KMS. get
// is called, concurrently, for each handshake that needs the certificate, so it should answer
// from memory. While it fails, its last good result stays in use.
//
// The private key must be a [crypto.Signer], and is taken once for each new chain. It signs
// about once an hour, however many handshakes there are.
func New(get func() (*tls.Certificate, error)) *Certificate {
	return (*Certificate)(pki.NewCertificate(get))
}

// An Authority is the roots that an end trusts, as they change. It lets nobody in by itself:
// a config's PeerNames must also match. Many configs may share one. It needs no closing.
type Authority pki.Authority

// LoadAuthority reads root certificates and CRLs, in PEM or DER, from files of up to 16 MiB.
// Every certificate in them is trusted as a root. A CRL may also be an intermediate's, and
// stays in force past its next update.
//
// The result follows the files. Within five seconds of a change, it cuts the connections whose
// certificates are revoked, or have no root left. While a file is missing or damaged, its last
// good content stays in use.
func LoadAuthority(files ...string) (*Authority, error) {
	a, err := pki.LoadAuthority(files...)
	return (*Authority)(a), err
}

// NewAuthority returns an Authority whose roots come from get. get is called, concurrently, for
// each certificate that is judged, and an error or a nil pool refuses that peer. It should
// return the same pool until the roots change, since what a pool has verified is remembered.
//
// Such an Authority has no CRLs, and a change of its roots cuts no connection.
func NewAuthority(get func() (*x509.CertPool, error)) *Authority {
	return (*Authority)(pki.NewAuthority(get))
}
