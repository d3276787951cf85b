package pki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	_ "crypto/sha512" // for P-384
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"time"

	"golang.org/x/crypto/cryptobyte"
)

// A Role is the end of a handshake that a delegation is for.
type Role byte

// These are the roles, as they are signed.
const (
	Client Role = 'C'
	Server Role = 'S'
)

func (r Role) String() string {
	if r == Client {
		return "client"
	}
	return "server"
}

const (
	// kindStatic signs an X25519 key ahead of time. Other kinds may sign a transcript.
	kindStatic = 1

	// maxLifetime is how far ahead a delegation may expire.
	maxLifetime = 24 * time.Hour

	// maxTime is the end of the year 9999, as it is for a certificate.
	maxTime = 253402300799
)

// signedPrefix is framed as in TLS 1.3, so that neither protocol's signature is the other's.
var signedPrefix = strings.Repeat(" ", 64) + "keyaknet v1 delegation\x00"

// A delegation is a leaf's word that an X25519 key speaks for it. The key and the role are
// signed and not sent: the handshake knows them.
type delegation struct {
	scheme    scheme
	expiry    time.Time
	signature []byte
	chain     [][]byte // the leaf first
}

func (d *delegation) signed(role Role, key [32]byte) []byte {
	leaf := sha256.Sum256(d.chain[0])
	m := append(append([]byte(signedPrefix), kindStatic, byte(role)), key[:]...)
	m = append(binary.BigEndian.AppendUint16(m, uint16(d.scheme)), leaf[:]...)
	return binary.BigEndian.AppendUint64(m, uint64(d.expiry.Unix()))
}

func (d *delegation) marshal() []byte {
	var b cryptobyte.Builder
	b.AddUint8(kindStatic)
	b.AddUint16(uint16(d.scheme))
	b.AddUint64(uint64(d.expiry.Unix()))
	for _, part := range append([][]byte{d.signature}, d.chain...) {
		b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes(part) })
	}
	return b.BytesOrPanic() // checkChain has bounded every length
}

func parseDelegation(in cryptobyte.String) (*delegation, error) {
	if len(in) > maxDelegation {
		return nil, fmt.Errorf("the delegation has %d bytes; the limit is %d", len(in), maxDelegation)
	}
	var d delegation
	var kind uint8
	var expiry uint64
	if in.ReadUint8(&kind) && kind != kindStatic {
		return nil, fmt.Errorf("the delegation is of kind %d, which this version does not know", kind)
	}
	ok := in.ReadUint16((*uint16)(&d.scheme)) && in.ReadUint64(&expiry) && expiry <= maxTime &&
		in.ReadUint16LengthPrefixed((*cryptobyte.String)(&d.signature)) && !in.Empty()
	for ok && !in.Empty() {
		if len(d.chain) == maxChain {
			return nil, errLongChain
		}
		var cert cryptobyte.String
		ok = in.ReadUint16LengthPrefixed(&cert)
		d.chain = append(d.chain, cert)
	}
	if !ok {
		return nil, errors.New("the delegation is malformed")
	}
	d.expiry = time.Unix(int64(expiry), 0)
	return &d, nil
}

// delegate signs, and checks the result: a signer that is out of our sight may hold another
// key than it says.
func (p *pair) delegate(role Role, key [32]byte, expiry time.Time) ([]byte, error) {
	d := delegation{scheme: p.scheme, expiry: expiry}
	for _, cert := range p.chain {
		d.chain = append(d.chain, cert.Raw)
	}
	var err error
	if d.signature, err = crypto.SignMessage(p.signer, rand.Reader, d.signed(role, key), p.scheme.options()); err != nil {
		return nil, fmt.Errorf("signing with the certificate's key: %w", err)
	}
	if !d.signedBy(p.chain[0], role, key) {
		return nil, errors.New("the signer's key does not match its certificate")
	}
	return d.marshal(), nil
}

func (d *delegation) signedBy(leaf *x509.Certificate, role Role, key [32]byte) bool {
	scheme, err := schemeFor(leaf.PublicKey)
	return err == nil && scheme == d.scheme && leaf.CheckSignature(algorithms[scheme], d.signed(role, key), d.signature) == nil
}

// A scheme is a signature algorithm, by its number in TLS 1.3. Each kind of key has one.
type scheme uint16

const (
	schemeP256    scheme = 0x0403
	schemeP384    scheme = 0x0503
	schemeRSAPSS  scheme = 0x0804
	schemeEd25519 scheme = 0x0807
)

const keyKinds = "P-256, P-384, Ed25519, or RSA of 2048 to 4096 bits"

var algorithms = map[scheme]x509.SignatureAlgorithm{
	schemeP256: x509.ECDSAWithSHA256, schemeP384: x509.ECDSAWithSHA384,
	schemeRSAPSS: x509.SHA256WithRSAPSS, schemeEd25519: x509.PureEd25519,
}

func schemeFor(key crypto.PublicKey) (scheme, error) {
	kind := "of another kind"
	switch key := key.(type) {
	case ed25519.PublicKey:
		return schemeEd25519, nil
	case *ecdsa.PublicKey:
		switch key.Curve {
		case elliptic.P256():
			return schemeP256, nil
		case elliptic.P384():
			return schemeP384, nil
		}
		kind = key.Params().Name
	case *rsa.PublicKey:
		bits := key.N.BitLen()
		if 2048 <= bits && bits <= 4096 {
			return schemeRSAPSS, nil
		}
		kind = fmt.Sprintf("RSA of %d bits", bits)
	}
	return 0, fmt.Errorf("the key is %s; it must be %s", kind, keyKinds)
}

func (s scheme) options() crypto.SignerOpts {
	switch s {
	case schemeP256:
		return crypto.SHA256
	case schemeP384:
		return crypto.SHA384
	case schemeRSAPSS:
		return &rsa.PSSOptions{SaltLength: rsa.PSSSaltLengthEqualsHash, Hash: crypto.SHA256}
	}
	return crypto.Hash(0)
}
