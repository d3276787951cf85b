package config

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/keyaknet/keyaknet/channel"
)

// maxPEMFile has room for a system's whole bundle of CAs.
const maxPEMFile = 4 << 20

// privateKeyMark is in the first line of every kind of private key in PEM.
var privateKeyMark = []byte("PRIVATE KEY-----")

// cleanPEM undoes what editors and chats do to a PEM file.
func cleanPEM(file []byte) ([]byte, error) {
	text, err := decode(file)
	if err != nil {
		return nil, errors.New("this is not a PEM file; convert DER or PKCS #12 with openssl")
	}
	// cat joins two lines if the first file has no final line break.
	text = strings.ReplaceAll(unpaste(text), "----------BEGIN ", "-----\n-----BEGIN ")
	var clean []byte
	for line := range strings.Lines(text) {
		clean = append(append(clean, strings.TrimSpace(line)...), '\n')
	}
	return clean, nil
}

// parseCertificates returns every certificate in a PEM file. It passes over keys,
// but not over a certificate that is damaged.
func parseCertificates(file []byte) (certs []*x509.Certificate, err error) {
	rest, err := cleanPEM(file)
	if err != nil {
		return nil, err
	}
	want := strings.Count(string(rest), "-----BEGIN CERTIFICATE-----")
	for block, rest := pem.Decode(rest); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "CERTIFICATE" {
			continue
		}
		cert, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("certificate %d: %w", len(certs)+1, err)
		}
		certs = append(certs, cert)
	}
	switch {
	case len(certs) < want:
		return nil, errors.New("a certificate is cut short or damaged")
	case len(certs) == 0 && bytes.Contains(rest, privateKeyMark):
		return nil, errors.New("it holds a private key and no certificate; name the certificate's file here")
	case len(certs) == 0:
		return nil, errors.New(`there is no "-----BEGIN CERTIFICATE-----" in it`)
	}
	return certs, nil
}

func (c *Common) certificates(v value) ([]*x509.Certificate, error) {
	path, file, err := c.readPath(v, maxPEMFile)
	defer clear(file.data) // the key may be in the same file
	if err != nil {
		return nil, err
	}
	certs, err := parseCertificates(file.data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return certs, nil
}

// keyPair joins chain to the private key in the file that v names.
func (c *Common) keyPair(chain []*x509.Certificate, v value) (*tls.Certificate, error) {
	var chainPEM []byte
	for _, cert := range chain {
		chainPEM = append(chainPEM, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw})...)
	}
	if end := chain[0].NotAfter; time.Now().After(end) {
		c.warn("the certificate in tls_cert expired at %s, so clients will refuse it", end.UTC().Format(time.RFC3339))
	}
	return readSecret(c, v, func(file []byte) (*tls.Certificate, error) {
		keyPEM, err := cleanPEM(file)
		defer clear(keyPEM)
		if err != nil {
			return nil, err
		}
		pair, err := tls.X509KeyPair(chainPEM, keyPEM)
		switch {
		case err != nil && strings.Contains(string(keyPEM), "ENCRYPTED"):
			return nil, errors.New("the key has a passphrase; remove it with: openssl pkey -in FILE -out NEW")
		case err != nil && isTunnelKey(keyPEM):
			return nil, errors.New("this is a key of the tunnel, as from keygen; want the private key of the first certificate in tls_cert")
		case err != nil && !bytes.Contains(keyPEM, privateKeyMark):
			return nil, errors.New(`there is no "-----BEGIN PRIVATE KEY-----" in it; want the private key of the first certificate in tls_cert`)
		case err != nil:
			return nil, fmt.Errorf("%w; want the private key of the first certificate in tls_cert", err)
		}
		return &pair, nil
	})
}

func isTunnelKey(file []byte) bool {
	_, err := channel.ParsePrivateKey(file)
	return err == nil
}
