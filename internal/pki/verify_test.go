package pki_test

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"io"
	"math/big"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unicode"

	"github.com/keyaknet/keyaknet/internal/pki"
	"github.com/keyaknet/keyaknet/internal/testkit/testca"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

var key = [32]byte{1}

func must[T comparable](v T, err error) T { return testnet.Must(v, err) }

func delegate(t testing.TB, leaf *testca.Cert, lasts time.Duration, issuers ...*x509.Certificate) []byte {
	field, err := pki.Delegate(append([]*x509.Certificate{leaf.X509}, issuers...), leaf.Key, pki.Client, key, time.Now().Add(lasts))
	if err != nil {
		t.Fatal(err)
	}
	return field
}

func authority(root *testca.Cert) *pki.Authority { return (*pki.Authority)(root.Authority()) }

func wantRefusal(t *testing.T, a *pki.Authority, field []byte, reason pki.Reason, text string) {
	t.Helper()
	if _, err := a.Verify(field, pki.Client, key); err == nil || err.Reason != reason || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v; want reason %d and %q", err, reason, text)
	}
}

func TestADelegationHoldsForOneRoleAndKeyAndNoByteMayChange(t *testing.T) {
	root := testca.Root("root")
	issuer, a := root.Intermediate("issuer"), authority(root)
	field := delegate(t, issuer.Issue("a.test"), time.Hour, issuer.X509)
	if _, err := a.Verify(field, pki.Client, key); err != nil { // which puts it in the cache
		t.Fatal(err)
	}
	if _, err := a.Verify(field, pki.Server, key); err == nil {
		t.Error("it holds for the other role")
	}
	if _, err := a.Verify(field, pki.Client, [32]byte{2}); err == nil {
		t.Error("it holds for another key")
	}
	for i := range field {
		changed := slices.Clone(field)
		changed[i] ^= 1
		_, errChanged := a.Verify(changed, pki.Client, key)
		if _, errCut := a.Verify(field[:i], pki.Client, key); errChanged == nil || errCut == nil {
			t.Errorf("at byte %d: changed, %v; cut, %v", i, errChanged, errCut)
		}
	}
}

func TestADelegationExpiresWithinADay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		root := testca.Root("root")
		a, field := authority(root), delegate(t, root.Issue("a.test"), 24*time.Hour+time.Second)
		wantRefusal(t, a, field, pki.ClocksDiffer, "ends at 2000-01-02T00:00:01Z, which is not within a day after our clock's 2000-01-01T00:00:00Z")
		for _, wait := range []time.Duration{time.Second, 24 * time.Hour} {
			time.Sleep(wait)
			if _, err := a.Verify(field, pki.Client, key); err != nil {
				t.Error(err)
			}
		}
		time.Sleep(time.Second)
		wantRefusal(t, a, field, pki.ClocksDiffer, "clocks")
	})
}

// publicOnly stands for a key that would take minutes to make.
type publicOnly struct {
	crypto.Signer
	public crypto.PublicKey
}

func (p publicOnly) Public() crypto.PublicKey { return p.public }

// The authority trusts none of these, so each reason shows a refusal before any signature check.
func TestBoundsComeBeforeSignatures(t *testing.T) {
	root, a := testca.Root("root"), authority(testca.Root("other"))
	issuer := root.Intermediate("issuer")
	leaf := issuer.Issue("a.test")
	withKey := func(public crypto.PublicKey) *x509.Certificate {
		return root.Intermediate("issuer", testca.WithKey(publicOnly{public: public})).X509
	}
	rsaKey := func(bits int) *rsa.PublicKey {
		return &rsa.PublicKey{N: new(big.Int).SetBit(big.NewInt(1), bits-1, 1), E: 65537}
	}
	namesake := issuer.Intermediate("issuer")
	withNames := func(n int) *testca.Cert {
		return issuer.Issue("a.test", testca.Names(slices.Repeat([]string{strings.Repeat("a", 48)}, n)...))
	}
	for want, field := range map[string][]byte{
		"more than 5":     delegate(t, leaf, time.Hour, slices.Repeat([]*x509.Certificate{issuer.X509}, 5)...),
		"limit is 11264":  delegate(t, withNames(225), time.Hour),
		"limit is 12288":  delegate(t, withNames(250), time.Hour),
		"RSA of 4097":     delegate(t, leaf, time.Hour, withKey(rsaKey(4097))),
		"RSA of 2047":     delegate(t, leaf, time.Hour, withKey(rsaKey(2047))),
		"P-521":           delegate(t, leaf, time.Hour, withKey(must(ecdsa.GenerateKey(elliptic.P521(), rand.Reader)).Public())),
		"not the issuer":  delegate(t, leaf, time.Hour, root.X509, issuer.X509),
		"two authorities": delegate(t, leaf, time.Hour, namesake.X509, issuer.X509),
		"CA:TRUE":         delegate(t, issuer, time.Hour),
		"of kind 240":     {240},
	} {
		wantRefusal(t, a, field, pki.Unusable, want)
	}
}

func TestOnlyAnAuthorityIssuesAndOnlyWithinItsNames(t *testing.T) {
	root := testca.Root("root")
	leaf := root.Issue("a.test", func(c *testca.Cert) { c.X509.Subject.CommonName = "a" })
	wantRefusal(t, authority(root), delegate(t, leaf.Issue("b.test"), time.Hour, leaf.X509), pki.UnknownAuthority, "cannot sign")
	issuer := root.Intermediate("issuer", func(c *testca.Cert) { c.X509.PermittedDNSDomains = []string{"dev.test"} })
	wantRefusal(t, authority(root), delegate(t, issuer.Issue("prod.test"), time.Hour, issuer.X509), pki.Unusable, "not permitted")

	// As RFC 5280 has it, each kind of name needs a constraint of its own.
	accept(t, authority(root), delegate(t, issuer.Issue("spiffe://prod.test/a"), time.Hour, issuer.X509))
	issuer = root.Intermediate("issuer", func(c *testca.Cert) { c.X509.PermittedURIDomains = []string{"dev.test"} })
	for _, name := range []string{"spiffe://prod.test/a", "spiffe://dev.test@prod.test/a", "urn:dev.test"} {
		wantRefusal(t, authority(root), delegate(t, issuer.Issue(name), time.Hour, issuer.X509), pki.Unusable, "constraint")
	}
}

func TestRevocationCannotBeDodged(t *testing.T) {
	root := testca.Root("root")
	issuer, leaf := root.Intermediate("issuer"), root.Issue("a.test")
	a := must(pki.LoadAuthority(testca.Write(filepath.Join(t.TempDir(), "ca"), root.PEM(), issuer.PEM(), root.CRL(leaf, issuer))))

	// Its issuer is trusted directly, and left out of the chain.
	wantRefusal(t, a, delegate(t, issuer.Issue("b.test"), time.Hour), pki.Revoked, "CN=issuer")

	// The other form of the root's signature gives the certificate another hash.
	var cert struct {
		TBS, Algorithm asn1.RawValue
		Signature      asn1.BitString
	}
	var signature struct{ R, S *big.Int }
	_, errCert := asn1.Unmarshal(leaf.X509.Raw, &cert)
	_, errSignature := asn1.Unmarshal(cert.Signature.Bytes, &signature)
	must(0, errors.Join(errCert, errSignature))
	signature.S.Sub(elliptic.P256().Params().N, signature.S)
	other := testnet.Must(asn1.Marshal(signature))
	cert.Signature = asn1.BitString{Bytes: other, BitLength: 8 * len(other)}
	twin := &testca.Cert{X509: must(x509.ParseCertificate(testnet.Must(asn1.Marshal(cert)))), Key: leaf.Key}
	wantRefusal(t, a, delegate(t, twin, time.Hour), pki.Revoked, "a.test")
}

type countingSigner struct {
	crypto.Signer
	calls int
	err   error
}

func (s *countingSigner) Sign(r io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	if s.calls++; s.err != nil {
		return nil, s.err
	}
	return s.Signer.Sign(r, digest, opts)
}

func TestHandshakesDoNotMakeUsSign(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		root := testca.Root("root")
		leaf := root.Issue("a.test")
		signer := &countingSigner{Signer: leaf.Key}
		c := pki.NewCertificate(func() (*tls.Certificate, error) {
			return &tls.Certificate{Certificate: [][]byte{bytes.Clone(leaf.X509.Raw)}, PrivateKey: signer}, nil
		})
		show := func(wantCalls int) (err error) {
			t.Helper()
			for range 100 {
				_, err = c.Show(pki.Client, key)
			}
			if signer.calls != wantCalls {
				t.Errorf("signed %d times, want %d", signer.calls, wantCalls)
			}
			return err
		}
		must(0, show(1))
		time.Sleep(time.Hour)
		must(0, show(2))

		// A signer that is down does no harm until the last delegation ends.
		signer.err = errors.New("the KMS is down")
		time.Sleep(11 * time.Hour)
		must(0, show(3))
		if err := c.NewProblem(); !errors.Is(err, signer.err) {
			t.Errorf("the problem is %v", err)
		}
		time.Sleep(2 * time.Hour)
		testnet.WantErr(t, "Show", show(4), signer.err)
		signer.err = nil
		time.Sleep(time.Second)
		must(0, show(5))

		// One that holds another key than it says is found out here, not by the peer.
		signer.Signer = publicOnly{root.Key, leaf.Key.Public()}
		if _, err := c.Show(pki.Server, key); err == nil || !strings.Contains(err.Error(), "does not match") {
			t.Errorf("got %v", err)
		}
	})
}

func FuzzVerify(f *testing.F) {
	root := testca.Root("root", testca.WithKey(ed25519.NewKeyFromSeed(key[:]))) // the same in each worker
	issuer, a := root.Intermediate("issuer"), authority(root)
	f.Add(delegate(f, issuer.Issue("a.test"), time.Hour, issuer.X509))
	f.Add(delegate(f, testca.Root("\x1b[2J\n").Issue("spiffe://test/a"), time.Hour))
	f.Fuzz(func(t *testing.T, field []byte) {
		peer, err := a.Verify(field, pki.Client, key)
		if err == nil && !slices.Equal(peer.Names, []string{"a.test"}) {
			t.Errorf("accepted %q", peer.Names)
		}
		if err != nil && (len(err.Error()) > 4096 || strings.ContainsFunc(err.Error(), unicode.IsControl)) {
			t.Errorf("the error is %q", err)
		}
	})
}

func FuzzBundle(f *testing.F) {
	root := testca.Root("root")
	f.Add(slices.Concat(root.PEM(), root.KeyPEM(), root.CRL(root)))
	f.Add(root.X509.Raw)
	f.Fuzz(func(t *testing.T, file []byte) {
		if n, err := pki.CountBundle(file); err != nil && n > 0 {
			t.Errorf("%d things came with the error %v", n, err)
		}
	})
}
