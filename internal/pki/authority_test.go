package pki_test

import (
	"bytes"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/internal/pki"
	"github.com/keyaknet/keyaknet/internal/testkit/testca"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// load returns an authority with one file, and a function that rewrites it and waits.
func load(t *testing.T, parts ...[]byte) (a *pki.Authority, rewrite func(...[]byte)) {
	path := testca.Write(filepath.Join(t.TempDir(), "ca"), parts...)
	return must(pki.LoadAuthority(path)), func(parts ...[]byte) {
		testca.Write(path, parts...)
		time.Sleep(5 * time.Second)
	}
}

func accept(t *testing.T, a *pki.Authority, field []byte) *pki.Peer {
	t.Helper()
	peer, err := a.Verify(field, pki.Client, key)
	if err != nil {
		t.Fatal(err)
	}
	return peer
}

func TestAPeersChainHoldsOnlyWhatWasVerified(t *testing.T) {
	root := testca.Root("root")
	issuer := root.Intermediate("issuer")
	direct, beneath := root.Issue("a.test"), issuer.Issue("a.test")
	forged := testca.Root("trusted issuer").Intermediate("root")
	for name, c := range map[string]struct {
		leaf       *testca.Cert
		sent, want []*x509.Certificate
	}{
		"a forged issuer": {direct, []*x509.Certificate{forged.X509}, nil},
		"the root":        {beneath, []*x509.Certificate{issuer.X509, root.X509}, []*x509.Certificate{issuer.X509}},
	} {
		peer := accept(t, authority(root), delegate(t, c.leaf, time.Hour, c.sent...))
		if !peer.Chain[0].Equal(c.leaf.X509) || !slices.EqualFunc(peer.Chain[1:], c.want, (*x509.Certificate).Equal) {
			t.Errorf("with %s, the chain has %d certificates", name, len(peer.Chain))
		}
	}
}

func TestARevokedAuthorityTakesThoseBeneathItEvenIfTheyAreTrusted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		root := testca.Root("root")
		upper := root.Intermediate("upper")
		lower := upper.Intermediate("lower")
		a, rewrite := load(t, root.PEM(), lower.PEM())
		field := delegate(t, lower.Issue("a.test"), time.Hour)
		peer := accept(t, a, field)
		rewrite(root.PEM(), lower.PEM(), root.CRL(upper))
		wantRefusal(t, a, field, pki.Revoked, "CN=upper")
		if peer.Revoked() == nil {
			t.Error("the live peer stays")
		}
	})
}

func TestAuthoritiesThatVouchForEachOtherAreJudgedOnce(t *testing.T) {
	left, right := testca.Root("left"), testca.Root("right")
	leftByRight, rightByLeft := right.Intermediate("left", testca.WithKey(left.Key)), left.Intermediate("right", testca.WithKey(right.Key))
	a, _ := load(t, leftByRight.PEM(), rightByLeft.PEM(), left.CRL())
	accept(t, a, delegate(t, left.Issue("a.test"), time.Hour))
}

func TestRenewingARootCutsOnlyThoseThatItNoLongerVouchesFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		root := testca.Root("root")
		a, rewrite := load(t, root.PEM())
		leaf := root.Issue("a.dev.test")
		kept, lost := accept(t, a, delegate(t, leaf, time.Hour)), accept(t, a, delegate(t, root.Issue("a.prod.test"), time.Hour))

		renewed := testca.Root("root", testca.WithKey(root.Key), func(c *testca.Cert) { c.X509.PermittedDNSDomains = []string{"dev.test"} })
		rewrite(renewed.PEM())
		if errKept, errLost := kept.Revoked(), lost.Revoked(); errKept != nil || errLost == nil {
			t.Errorf("within its names: %v; outside them: %v", errKept, errLost)
		}
		rewrite(renewed.PEM(), renewed.CRL(leaf))
		if kept.Revoked() == nil {
			t.Error("the renewed root's CRL has no effect")
		}
	})
}

func TestALateSweepSparesThePeersOfANewerRoot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old, next := testca.Root("old"), testca.Root("next")
		a, rewrite := load(t, old.PEM())
		sweep := a.Judge()
		rewrite(old.PEM(), next.PEM())
		if err := sweep(accept(t, a, delegate(t, next.Issue("a.test"), time.Hour))); err != nil {
			t.Error(err)
		}
	})
}

func TestADamagedCRLLiftsNoRevocation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		root := testca.Root("root")
		leaf := root.Issue("a.test")
		list, field := root.CRL(leaf), delegate(t, leaf, time.Hour)
		block, _ := pem.Decode(list)
		block.Bytes[len(block.Bytes)-1] ^= 1
		for name, damaged := range map[string][]byte{
			"a wrong signature": pem.EncodeToMemory(block),
			"another signer":    testca.Root("root").CRL(),
			"half a BEGIN":      list[:8],
			"half a label":      list[:15],
			"half a list":       list[:100],
		} {
			other := root.CRL() // a root may share its entries out among several lists
			a, rewrite := load(t, root.PEM(), other, list)
			rewrite(root.PEM(), other, damaged)
			rewrite(root.PEM(), root.CRL(), damaged)
			_, refusal := a.Verify(field, pki.Client, key)
			if _, problem := a.Roots(); refusal == nil || problem == nil || a.NewProblem() == nil {
				t.Errorf("after %s, the refusal is %v and the problem %v", name, refusal, problem)
			}
			rewrite(root.PEM(), root.CRL())
			accept(t, a, field)
		}
	})
}

func TestACommentHidesOnlyItsOwnLine(t *testing.T) {
	root := testca.Root("root")
	leaf := root.Issue("a.test")
	file := slices.Concat(root.PEM(), []byte("# the CRL\n"), root.CRL(leaf))
	for _, end := range []string{"\r\n", "\r"} {
		a, _ := load(t, bytes.ReplaceAll(file, []byte("\n"), []byte(end)))
		wantRefusal(t, a, delegate(t, leaf, time.Hour), pki.Revoked, "a.test")
	}
}

// Package url decodes a host, and the Kelvin sign's lower case is k.
func TestAURIGainsNoOtherNameByBeingParsed(t *testing.T) {
	root := testca.Root("root")
	for _, uri := range []string{"spiffe://%E2%84%AA.test/web", "spiffe://k.test/web#", "spiffe://k.test/web?", "spiffe://@k.test/web", "spiffe://k.test/%77eb"} {
		names := testnet.Must(asn1.Marshal([]asn1.RawValue{{Class: asn1.ClassContextSpecific, Tag: 6, Bytes: []byte(uri)}}))
		template := &x509.Certificate{ExtraExtensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 17}, Value: names}}}
		cert, err := x509.ParseCertificate(testnet.Must(x509.CreateCertificate(rand.Reader, template, root.X509, root.Key.Public(), root.Key)))
		if err == nil && slices.Contains(pki.Names(cert), "spiffe://k.test/web") {
			t.Errorf("%s passes for it", uri)
		}
	}
}

func TestOfTwoCopiesOfAnIssuerTheLaterIsSent(t *testing.T) {
	root := testca.Root("root")
	old := root.Intermediate("issuer", testca.Until(time.Now().Add(-time.Hour)))
	renewed := root.Intermediate("issuer", testca.WithKey(old.Key))
	leaf := old.Issue("a.test")
	path := testca.Write(filepath.Join(t.TempDir(), "pair"), leaf.KeyPEM(), leaf.PEM(), renewed.PEM())
	accept(t, authority(root), must(must(pki.LoadCertificate(path, path)).Show(pki.Client, key)).Field)
}
