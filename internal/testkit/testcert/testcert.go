// Package testcert makes TLS certificates for tests and benchmarks.
package testcert

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// A Cert is a self-signed certificate, and so its own CA, in each form that is needed.
type Cert struct {
	PEM, KeyPEM []byte
	TLS         *tls.Certificate
	Roots       *x509.CertPool
}

// New returns a certificate for host, a name or an IP address, that lasts a day.
func New(host string) Cert { return Until(host, time.Now().Add(24*time.Hour)) }

// Until is like New, for a certificate that expires at end.
func Until(host string, end time.Time) Cert {
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "test"}, NotBefore: end.Add(-48 * time.Hour), NotAfter: end,
		IsCA: true, BasicConstraintsValid: true,
	}
	if ip := net.ParseIP(host); ip != nil {
		template.IPAddresses = []net.IP{ip}
	} else {
		template.DNSNames = []string{host}
	}
	key := testnet.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	der := testnet.Must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	c := Cert{
		PEM:    pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}),
		KeyPEM: pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: testnet.Must(x509.MarshalPKCS8PrivateKey(key))}),
		Roots:  x509.NewCertPool(),
	}
	c.TLS = new(testnet.Must(tls.X509KeyPair(c.PEM, c.KeyPEM)))
	c.Roots.AddCert(c.TLS.Leaf)
	return c
}
