package pki

import (
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"slices"
	"sync"
	"time"
)

// A Peer is a certificate that has vouched for a peer's key. It never changes, and
// connections share it.
type Peer struct {
	Chain []*x509.Certificate // as it was verified: the leaf first, and without the root
	Names []string            // see [Names]
	End   time.Time           // when the leaf expires, or an issuer or the root if that is sooner

	authority *Authority
	version   uint64 // of the trust that verified it
	role      Role
	sent      []*x509.Certificate // a peer can end this with certificates that nobody has issued
	path      []*x509.Certificate // from the leaf to a root
	start     time.Time
	expiry    time.Time // of the delegation
}

// Verify judges the delegation of a peer that has the given role, and holds key. It says
// nothing about names.
func (a *Authority) Verify(field []byte, role Role, key [32]byte) (*Peer, *Error) {
	t, err := a.current()
	if err != nil {
		return nil, refuse(UnknownAuthority, nil, "this end has no roots: %v", err)
	}
	now, id := time.Now(), sha256.Sum256(slices.Concat([]byte{byte(role)}, key[:], field))
	p := t.cache.get(id)
	if p == nil || now.Before(p.start) || now.After(p.End) {
		var refusal *Error
		if p, refusal = t.verify(field, role, key, now); refusal != nil {
			return nil, refusal
		}
		p.authority = a
		t.cache.put(id, p)
	}
	if now.After(p.expiry) || p.expiry.After(now.Add(maxLifetime)) {
		return nil, refuse(ClocksDiffer, nil, "the delegation of %s ends at %s, which is not within a day after our clock's %s; one of the two clocks is wrong",
			describe(p.Chain[0]), stamp(p.expiry), stamp(now))
	}
	return p, nil
}

// verify does the cheap checks first. It tells of a revocation only to the leaf's holder.
func (t *trust) verify(field []byte, role Role, key [32]byte, now time.Time) (*Peer, *Error) {
	d, chain, err := parseChain(field)
	if err != nil {
		return nil, refuse(Unusable, nil, "%v", err)
	}
	leaf := chain[0]
	if leaf.KeyUsage != 0 && leaf.KeyUsage&x509.KeyUsageDigitalSignature == 0 {
		return nil, wrongUsage(leaf, role, nil)
	}
	paths, refusal := t.paths(chain, role, now)
	if refusal != nil {
		return nil, refusal
	}
	if !d.signedBy(leaf, role, key) {
		return nil, refuse(Unusable, nil, "the certificate of %s has not signed for this %v's key", describe(leaf), role)
	}
	path, refusal := t.best(paths)
	if refusal != nil {
		return nil, refusal
	}
	p := &Peer{Names: Names(leaf), version: t.version, role: role, sent: chain, path: path, expiry: d.expiry}
	p.Chain = path[:max(1, len(path)-1)] // a leaf may be its own root
	p.start, p.End = validity(path)
	return p, nil
}

// paths returns each way from the leaf of chain to one of t's roots. It applies no CRL.
func (t *trust) paths(chain []*x509.Certificate, role Role, now time.Time) ([][]*x509.Certificate, *Error) {
	options := x509.VerifyOptions{
		Roots: t.pool, Intermediates: x509.NewCertPool(), CurrentTime: now,
		KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	if role == Client {
		options.KeyUsages[0] = x509.ExtKeyUsageClientAuth
	}
	for _, cert := range chain[1:] {
		options.Intermediates.AddCert(cert)
	}
	paths, err := chain[0].Verify(options)
	if err != nil {
		return nil, explain(err, chain, role, now)
	}
	return paths, nil
}

// best returns the path that lasts longest, among those on which nothing is revoked.
func (t *trust) best(paths [][]*x509.Certificate) (best []*x509.Certificate, revoked *Error) {
	for _, path := range paths {
		if refusal := t.revocationOn(path); refusal != nil {
			revoked = refusal
		} else if best == nil || End(path).After(End(best)) {
			best = path
		}
	}
	if best == nil {
		return nil, revoked
	}
	return best, nil
}

// parseChain returns a chain that is within the bounds.
func parseChain(field []byte) (*delegation, []*x509.Certificate, error) {
	d, err := parseDelegation(slices.Clone(field)) // a certificate would keep the whole message alive
	if err != nil {
		return nil, nil, err
	}
	chain := make([]*x509.Certificate, len(d.chain))
	for i, der := range d.chain {
		if chain[i], err = x509.ParseCertificate(der); err != nil {
			return nil, nil, errors.New("a certificate is malformed: " + quote(err.Error()))
		}
	}
	return d, chain, checkChain(chain)
}

// explain sorts the errors of package x509.
func explain(err error, chain []*x509.Certificate, role Role, now time.Time) *Error {
	invalid, isInvalid := errors.AsType[x509.CertificateInvalidError](err)
	_, unknown := errors.AsType[x509.UnknownAuthorityError](err)
	switch cert := invalid.Cert; {
	case isInvalid && invalid.Reason == x509.Expired && now.Before(cert.NotBefore):
		return refuse(NotYetValid, err, "the certificate of %s is not valid until %s, and our clock says %s", describe(cert), stamp(cert.NotBefore), stamp(now))
	case isInvalid && invalid.Reason == x509.Expired:
		return expired(describe(cert), cert.NotAfter, now, err)
	case isInvalid && invalid.Reason == x509.IncompatibleUsage:
		return wrongUsage(chain[0], role, err)
	case unknown && err.Error() == (x509.UnknownAuthorityError{}).Error():
		return refuse(UnknownAuthority, err, "the certificate of %s is from an unknown authority, %s; add its root here, or any missing intermediate to the peer's chain",
			describe(chain[0]), issuerOf(chain[len(chain)-1]))
	case unknown: // it has a hint, such as a root of that name with another key
		return refuse(UnknownAuthority, err, "the certificate of %s is from an unknown authority, %s: %s", describe(chain[0]), issuerOf(chain[len(chain)-1]), quote(err.Error()))
	}
	return refuse(Unusable, err, "the certificate of %s is not valid: %s", describe(chain[0]), quote(err.Error()))
}

func expired(whose string, end, now time.Time, cause error) *Error {
	return refuse(Expired, cause, "the certificate of %s expired at %s, and our clock says %s", whose, stamp(end), stamp(now))
}

func wrongUsage(leaf *x509.Certificate, role Role, cause error) *Error {
	return refuse(WrongUsage, cause, "the usage of the certificate of %s does not allow a %v; it needs digitalSignature and %vAuth", describe(leaf), role, role)
}

// maxCached bounds a cache. Only the holder of a good certificate can add to one.
const maxCached = 1024

// A cache holds verified delegations, by a hash of the role, the key and the field. A peer
// shows the same one for an hour, so most handshakes check no signature.
type cache struct {
	mu    sync.Mutex // guards peers
	peers map[[sha256.Size]byte]*Peer
}

func (c *cache) get(id [sha256.Size]byte) *Peer {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.peers[id]
}

func (c *cache) put(id [sha256.Size]byte, p *Peer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.peers == nil {
		c.peers = make(map[[sha256.Size]byte]*Peer)
	}
	for other := range c.peers { // a map's order is random
		if len(c.peers) < maxCached {
			break
		}
		delete(c.peers, other)
	}
	c.peers[id] = p
}
