package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"log"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"time"
)

// issue writes what a CA such as cert-manager or SPIRE would: ca.crt, and a certificate and a
// key for each name, in files called after its last segment.
func issue(dir string, names ...string) {
	write := func(file, label string, der []byte) {
		if err := os.WriteFile(filepath.Join(dir, file), pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}), 0o600); err != nil {
			log.Fatal(err)
		}
	}
	from, until := time.Now().Add(-time.Minute), time.Now().Add(time.Hour)
	caKey := newKey()
	ca := &x509.Certificate{Subject: pkix.Name{CommonName: "Example CA"}, NotBefore: from, NotAfter: until, IsCA: true, BasicConstraintsValid: true}
	write("ca.crt", "CERTIFICATE", must(x509.CreateCertificate(rand.Reader, ca, ca, caKey.Public(), caKey)))
	for _, name := range names {
		key, leaf := newKey(), &x509.Certificate{URIs: []*url.URL{must(url.Parse(name))}, NotBefore: from, NotAfter: until}
		write(path.Base(name)+".crt", "CERTIFICATE", must(x509.CreateCertificate(rand.Reader, leaf, ca, key.Public(), caKey)))
		write(path.Base(name)+".key", "PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(key)))
	}
}

func newKey() ed25519.PrivateKey {
	_, key, err := ed25519.GenerateKey(nil)
	return must(key, err)
}
