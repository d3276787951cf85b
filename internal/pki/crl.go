package pki

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"sync"
)

// A crl is one issuer's list of revoked serial numbers. It belongs to the issuer whose key has
// signed it. A name would not do: two roots may share one, and CA programs encode it anew.
//
// The deprecated functions of package x509 are the ones that read version 1, which is what
// "openssl ca -gencrl" writes unless it is told to number its lists.
type crl struct {
	list    *pkix.CertificateList
	serials map[string]struct{}
	signers sync.Map // whether a public key has signed it; only trusted issuers are asked about
}

func parseCRL(der []byte) (*crl, error) {
	list, err := x509.ParseDERCRL(der) //nolint:staticcheck // see crl
	if err != nil {
		return nil, errors.New("the CRL is damaged; fetch it again")
	}
	c := &crl{list: list, serials: make(map[string]struct{})}
	for _, entry := range list.TBSCertList.RevokedCertificates {
		c.serials[entry.SerialNumber.Text(16)] = struct{}{}
	}
	list.TBSCertList.RevokedCertificates = nil
	return c, nil
}

func (c *crl) revokes(cert, issuer *x509.Certificate) bool {
	_, listed := c.serials[cert.SerialNumber.Text(16)]
	return listed && c.isFrom(issuer)
}

// isFrom is also true if the signature is of a kind that cannot be checked.
func (c *crl) isFrom(issuer *x509.Certificate) bool {
	key := string(issuer.RawSubjectPublicKeyInfo)
	if signed, ok := c.signers.Load(key); ok {
		return signed.(bool)
	}
	err := issuer.CheckCRLSignature(c.list) //nolint:staticcheck // see crl
	_, insecure := errors.AsType[x509.InsecureAlgorithmError](err)
	signed := err == nil || insecure || errors.Is(err, x509.ErrUnsupportedAlgorithm)
	c.signers.Store(key, signed)
	return signed
}

// names reports whether c gives the name of issuer as its own.
func (c *crl) names(issuer *x509.Certificate) bool {
	var name pkix.Name
	name.FillFromRDNSequence(&c.list.TBSCertList.Issuer)
	return name.String() == issuer.Subject.String()
}
