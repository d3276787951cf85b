package config

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/identity"
	"github.com/keyaknet/keyaknet/internal/pki"
)

var errNoAuthority = errors.New("ca is needed too, with the root certificate of the authority that issues this name")

// Certificates are an end's settings for X.509. They follow their files without a reload.
type Certificates struct {
	Certificate *identity.Certificate // nil without cert
	PeerNames   []string              // of server_name or of every cert_name, in the order in which they count

	// One of each serves all the settings that a process has in turn: see [Common.Succeed].
	authority *pki.Authority      // it counts only with PeerNames
	madeKey   *channel.PrivateKey // nil until some settings have lacked key

	// These are for use while loading.
	cert, certKey pki.File
	ca            []pki.File
}

func (c *Common) certificateBindings() []binding {
	return []binding{
		{Option{Key: "cert", Usage: "`FILE` with this end's X.509 certificate and its chain"},
			into(&c.cert, c.certificateFile)},
		{Option{Key: "cert_key", Usage: "`FILE` with the private key of --cert"},
			into(&c.certKey, c.certificateKeyFile)},
		{Option{Key: "ca", List: true, Usage: "`FILE` with roots that vouch for the other end's name, or with their CRLs"},
			onto(&c.ca, c.certificateFile)},
	}
}

func (c *Common) certificateFile(v value) (pki.File, error) {
	path, file, err := c.readPath(v, pki.MaxFile)
	if err != nil {
		return pki.File{}, err
	}
	defer clear(file.data)
	return pki.File{Path: path, Data: append([]byte{}, file.data...)}, nil // never nil, even if it is empty
}

func (c *Common) certificateKeyFile(v value) (pki.File, error) {
	return readSecret(c, v, func(file []byte) (pki.File, error) {
		switch {
		case len(file) == 0:
			return pki.File{}, errors.New("the file is empty")
		case isTunnelKey(file):
			return pki.File{}, errors.New("this is a key of the tunnel, as from keygen; want the private key that the certificate was issued for")
		}
		return pki.File{Path: v.path(), Data: bytes.Clone(file)}, nil
	})
}

// checkPair reports whether the settings of a certificate and its key are both given, or neither.
func (d *document) checkPair(cert, key string) bool {
	switch {
	case d.top.find(cert) != nil && d.top.find(key) == nil:
		d.fault(d.top.find(cert).at, errors.New(key+" is needed too; it may name the same file"))
	case d.top.find(key) != nil && d.top.find(cert) == nil:
		d.fault(d.top.find(key).at, errors.New(cert+" is needed too"))
	default:
		return true
	}
	return false
}

// loadCertificates parses the files that the bindings have read.
func (d *document) loadCertificates(c *Common, as role) {
	defer clear(c.cert.Data)
	defer clear(c.certKey.Data)
	if d.checkPair("cert", "cert_key") && c.cert.Path != "" && c.certKey.Path != "" {
		d.fault(d.top.find("cert").at, c.loadCertificate(as))
	}
	if ca := d.top.find("ca"); len(c.ca) > 0 && len(c.ca) == len(ca.values) { // else a file has the fault
		var err error
		c.authority, err = pki.FollowAuthority(c.ca...)
		d.fault(ca.at, err)
	}
	c.cert, c.certKey, c.ca = pki.File{}, pki.File{}, nil
	if c.authority != nil {
		roots, _ := c.authority.Roots()
		for _, root := range roots {
			c.warnIfInvalid("ca", root)
		}
	}
}

// loadCertificate only warns of one that peers will refuse, since a renewal may mend that.
func (c *Common) loadCertificate(as role) error {
	cert, err := pki.FollowCertificate(c.cert, c.certKey)
	if err != nil {
		return err
	}
	c.Certificate = (*identity.Certificate)(cert)
	chain, _ := cert.Chain()
	for _, member := range chain {
		c.warnIfInvalid("cert", member)
	}
	usage := x509.ExtKeyUsageServerAuth
	if as == clientRole {
		usage = x509.ExtKeyUsageClientAuth
	}
	if has := chain[0].ExtKeyUsage; len(has) > 0 && !slices.Contains(has, usage) && !slices.Contains(has, x509.ExtKeyUsageAny) {
		c.warn("cert: the certificate is not for a %s, and will be refused; get one with the extended key usage %[1]sAuth", as)
	}
	if len(pki.Names(chain[0])) == 0 {
		c.warn("cert: the certificate has no DNS or URI name, and will be refused; a common name or an IP address does not count")
	}
	if c.Key == nil {
		c.madeKey, err = channel.GenerateKey()
		c.Key = c.madeKey
	}
	return err
}

func (c *Common) warnIfInvalid(setting string, cert *x509.Certificate) {
	stamp := func(t time.Time) string { return t.UTC().Format(time.RFC3339) }
	what := fmt.Sprintf("%s: the certificate of %q", setting, nameOf(cert))
	switch now := time.Now(); {
	case now.After(cert.NotAfter):
		c.warn("%s expired at %s, and this clock says %s; renew it", what, stamp(cert.NotAfter), stamp(now))
	case now.Before(cert.NotBefore):
		c.warn("%s is not valid until %s, and this clock says %s; wait, or set the clock", what, stamp(cert.NotBefore), stamp(now))
	}
}

func nameOf(cert *x509.Certificate) string {
	if names := pki.Names(cert); len(names) > 0 && !cert.IsCA {
		return names[0]
	}
	return cert.Subject.String()
}

// HasKeyFile reports whether Key is from a file, so that the other end can pin it.
func (c *Common) HasKeyFile() bool { return c.Key != c.madeKey }

// Authority returns what judges the other end's certificate, or nil if no name is accepted.
func (c *Certificates) Authority() *identity.Authority {
	if len(c.PeerNames) == 0 {
		return nil
	}
	return (*identity.Authority)(c.authority)
}

// Succeed readies c to be put in force in place of old, which must follow at once. A key that
// was made stays, since sessions are tied to it. So does the authority that watches the links:
// it takes on c's files, and cuts the links that those do not vouch for.
func (c *Common) Succeed(old *Common) {
	if c == old {
		return
	}
	if old.madeKey != nil {
		if !c.HasKeyFile() {
			c.Key = old.madeKey
		}
		c.madeKey = old.madeKey
	}
	if old.authority != nil {
		if c.authority != nil {
			old.authority.Adopt(c.authority)
		}
		c.authority = old.authority
	}
}

// An Expiry says when one of an end's certificates ends.
type Expiry struct {
	Setting string // cert, ca or tls_cert
	Name    string
	End     time.Time // for a chain, the earliest
	Problem error     // why the setting's files, as they are now, are not in use
}

// Expiries describes the certificates that are in use now.
func (c *Certificates) Expiries() (list []Expiry) {
	if c.Certificate != nil {
		chain, problem := (*pki.Certificate)(c.Certificate).Chain()
		list = append(list, Expiry{"cert", nameOf(chain[0]), pki.End(chain), problem})
	}
	if c.Authority() != nil {
		roots, problem := c.authority.Roots()
		for _, root := range roots {
			list = append(list, Expiry{"ca", nameOf(root), root.NotAfter, problem})
		}
	}
	return list
}

// Expiries also has the certificate of wss:// addresses.
func (s *Server) Expiries() []Expiry {
	list := s.Certificates.Expiries()
	if chain := s.WebSocket.chain; chain != nil {
		list = append(list, Expiry{Setting: "tls_cert", Name: nameOf(chain[0]), End: chain[0].NotAfter})
	}
	return list
}
