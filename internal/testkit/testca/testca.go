// Package testca is a certificate authority for tests and benchmarks.
package testca

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"math/big"
	"net/url"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/keyaknet/keyaknet/identity"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// A Cert is a root, an intermediate or a leaf, with its key.
type Cert struct {
	X509   *x509.Certificate
	Key    crypto.Signer
	Issuer *Cert // nil for a root
}

// An Option changes a certificate before it is signed.
type Option func(*Cert)

// Until sets the end of a certificate. The default is a year from now.
func Until(end time.Time) Option { return func(c *Cert) { c.X509.NotAfter = end } }

// WithKey sets the key of a certificate. The default is a new one on P-256.
func WithKey(key crypto.Signer) Option { return func(c *Cert) { c.Key = key } }

// Names adds DNS and URI names.
func Names(names ...string) Option {
	return func(c *Cert) {
		for _, name := range names {
			if strings.Contains(name, ":") {
				c.X509.URIs = append(c.X509.URIs, testnet.Must(url.Parse(name)))
			} else {
				c.X509.DNSNames = append(c.X509.DNSNames, name)
			}
		}
	}
}

// Root returns a new authority.
func Root(name string, options ...Option) *Cert { return (*Cert)(nil).Intermediate(name, options...) }

// Intermediate returns an authority beneath c.
func (c *Cert) Intermediate(name string, options ...Option) *Cert {
	return c.issue(&x509.Certificate{
		Subject: pkix.Name{CommonName: name}, IsCA: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
	}, options)
}

// Issue returns a leaf with a DNS or URI name, for a client and for a server.
func (c *Cert) Issue(name string, options ...Option) *Cert {
	return c.issue(&x509.Certificate{
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}, append([]Option{Names(name)}, options...))
}

func (c *Cert) issue(template *x509.Certificate, options []Option) *Cert {
	template.BasicConstraintsValid = true
	template.NotBefore, template.NotAfter = time.Now().AddDate(0, 0, -7), time.Now().AddDate(1, 0, 0)
	made := &Cert{X509: template, Key: testnet.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), Issuer: c}
	for _, option := range options {
		option(made)
	}
	if c == nil {
		c = made
	}
	der := testnet.Must(x509.CreateCertificate(rand.Reader, template, c.X509, made.Key.Public(), c.Key))
	made.X509 = testnet.Must(x509.ParseCertificate(der))
	return made
}

// TLS returns c, its intermediates and its key.
func (c *Cert) TLS() *tls.Certificate {
	cert := &tls.Certificate{Certificate: [][]byte{c.X509.Raw}, PrivateKey: c.Key, Leaf: c.X509}
	for ca := c.Issuer; ca != nil && ca.Issuer != nil; ca = ca.Issuer {
		cert.Certificate = append(cert.Certificate, ca.X509.Raw)
	}
	return cert
}

// Pool returns a pool of c alone.
func (c *Cert) Pool() *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AddCert(c.X509)
	return pool
}

// Certificate returns c for a config, without files.
func (c *Cert) Certificate() *identity.Certificate {
	cert := c.TLS()
	return identity.New(func() (*tls.Certificate, error) { return cert, nil })
}

// Authority returns c for a config, without files.
func (c *Cert) Authority() *identity.Authority {
	pool := c.Pool()
	return identity.NewAuthority(func() (*x509.CertPool, error) { return pool, nil })
}

// PEM returns c and its intermediates.
func (c *Cert) PEM() (file []byte) {
	for _, der := range c.TLS().Certificate {
		file = append(file, Block("CERTIFICATE", der)...)
	}
	return file
}

// KeyPEM returns c's key in PKCS #8.
func (c *Cert) KeyPEM() []byte {
	return Block("PRIVATE KEY", testnet.Must(x509.MarshalPKCS8PrivateKey(c.Key)))
}

// CRL returns a list from c, in PEM.
func (c *Cert) CRL(revoked ...*Cert) []byte {
	list := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: time.Now(), NextUpdate: time.Now().Add(time.Hour)}
	for _, r := range revoked {
		list.RevokedCertificateEntries = append(list.RevokedCertificateEntries,
			x509.RevocationListEntry{SerialNumber: r.X509.SerialNumber, RevocationTime: time.Now()})
	}
	return Block("X509 CRL", testnet.Must(x509.CreateRevocationList(rand.Reader, list, c.X509, c.Key)))
}

// Block returns der in PEM.
func Block(label string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der})
}

// Write replaces the file at path in one step, and returns path.
func Write(path string, parts ...[]byte) string {
	testnet.Must(0, os.WriteFile(path+".new", slices.Concat(parts...), 0o600))
	err := os.Rename(path+".new", path)
	for tries := 0; err != nil && runtime.GOOS == "windows" && tries < 100; tries++ { // it replaces no file that is being read
		time.Sleep(time.Millisecond)
		err = os.Rename(path+".new", path)
	}
	return testnet.Must(path, err)
}
