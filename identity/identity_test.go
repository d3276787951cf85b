package identity_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/text/encoding/unicode"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/identity"
	"github.com/keyaknet/keyaknet/internal/testkit/testca"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T { return testnet.Must(v, err) }

// judge returns the name under which ca accepts cert, as a client and as a server.
func judge(cert *identity.Certificate, ca *identity.Authority) (string, error) {
	cfg := &channel.Config{Certificate: cert, Authority: ca, PeerNames: []string{"*"}}
	a, b := testnet.Pipe(testnet.Link{})
	client, server := channel.Client(a, cfg), channel.Server(b, cfg)
	defer func() { _, _ = client.Reset(), server.Reset() }()
	served := testnet.Async(server.Handshake)
	err := errors.Join(client.Handshake(), served())
	return server.ConnectionState().PeerName, err
}

func wantName(t *testing.T, cert *identity.Certificate, ca *identity.Authority, want string) {
	t.Helper()
	if name, err := judge(cert, ca); name != want || err != nil {
		t.Errorf("got %q, %v; want %q", name, err, want)
	}
}

func wantText(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v; want %q in it", err, want)
	}
}

func file(t *testing.T, parts ...[]byte) string {
	return testca.Write(filepath.Join(t.TempDir(), "file"), parts...)
}

func TestFilesAsPeopleHaveThem(t *testing.T) {
	root := testca.Root("root")
	upper := root.Intermediate("upper")
	lower := upper.Intermediate("lower")
	leaf, revoked := lower.Issue("a.test"), lower.Issue("b.test")
	one := func(c *testca.Cert) []byte { return testca.Block("CERTIFICATE", c.X509.Raw) }
	replace := func(old, with string) func([]byte) []byte {
		return func(b []byte) []byte { return bytes.ReplaceAll(b, []byte(old), []byte(with)) }
	}
	for name, save := range map[string]func([]byte) []byte{
		"as written":     bytes.Clone,
		"CRLF":           replace("\n", "\r\n"),
		"CR":             replace("\n", "\r"),
		"indented":       replace("\n", " \n    "),
		"on one line":    replace("\n", " "),
		"run together":   replace("-----\n-----", "----------"),
		"joined BOMs":    replace("-----BEGIN", "\ufeff-----BEGIN"),
		"Latin-1 around": replace("-----BEGIN", "subject=M\xfcller\n-----BEGIN"),
		"UTF-16": func(b []byte) []byte {
			return must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(b))
		},
	} {
		t.Run(name, func(t *testing.T) {
			ca := must(identity.LoadAuthority(file(t, save(slices.Concat(root.PEM(), lower.CRL(revoked))))))
			wantName(t, must(identity.Load(file(t, save(leaf.PEM())), file(t, save(leaf.KeyPEM())))), ca, "a.test")
			_, err := judge(revoked.Certificate(), ca)
			wantText(t, err, "revoked")
		})
	}

	ca := must(identity.LoadAuthority(file(t, root.X509.Raw)))
	both := file(t, one(root), one(upper), leaf.KeyPEM(), one(lower), one(leaf), one(lower))
	wantName(t, must(identity.Load(both, both)), ca, "a.test")
	sec1 := must(x509.MarshalECPrivateKey(leaf.Key.(*ecdsa.PrivateKey)))
	wantName(t, must(identity.Load(file(t, leaf.TLS().Certificate...), file(t, sec1))), ca, "a.test")

	// A root that is commented out is not trusted.
	_, err := judge(leaf.Certificate(), must(identity.LoadAuthority(file(t, testca.Root("other").PEM(), []byte("# "), root.PEM()))))
	wantText(t, err, "unknown authority")
}

func TestBadFilesNameTheirCause(t *testing.T) {
	root := testca.Root("root")
	leaf := root.Issue("a.test")
	cert, key := file(t, leaf.PEM()), file(t, leaf.KeyPEM())
	for want, paths := range map[string][2]string{
		`does not match the certificate of "a.test"`: {cert, file(t, root.KeyPEM())},
		`no certificate, only "PRIVATE KEY"`:         {key, cert},
		`no private key, only "CERTIFICATE"`:         {cert, cert},
		`only "CERTIFICATE REQUEST"`:                 {file(t, testca.Block("CERTIFICATE REQUEST", nil)), key},
		"encrypted":                                  {cert, file(t, testca.Block("ENCRYPTED PRIVATE KEY", nil))},
		"not an X25519 key":                          {cert, file(t, must(must(channel.GenerateKey()).MarshalPEM()))},
		"CA:TRUE":                                    {file(t, root.PEM()), file(t, root.KeyPEM())},
		"line 1: the block has no END":               {cert, file(t, leaf.KeyPEM()[:100])},
		"no BEGIN":                                   {file(t, leaf.PEM()[100:], root.PEM()), key},
		"is empty":                                   {file(t), key},
		"PKCS #12":                                   {file(t, []byte{0x30, 0x82, 0, 0}), key},
		"not the path":                               {cert, string(leaf.KeyPEM())},
	} {
		_, err := identity.Load(paths[0], paths[1])
		wantText(t, err, want)
		if secret := strings.Split(string(leaf.KeyPEM()), "\n")[1]; strings.Contains(fmt.Sprint(err), secret) {
			t.Errorf("%v shows the key", err)
		}
	}
	for want, paths := range map[string][]string{
		"needs a root":            nil,
		"hold none":               {file(t, root.CRL())},
		"no certificate or CRL":   {key},
		"not signed by that root": {file(t, root.PEM(), testca.Root("root").CRL())},
		"the CRL is damaged":      {file(t, root.PEM(), testca.Block("X509 CRL", []byte{1}))},
	} {
		_, err := identity.LoadAuthority(paths...)
		wantText(t, err, want)
	}
}

func TestRenewedFilesAreFollowedAndHalfAPairDoesNoHarm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		root := testca.Root("root")
		old, renewed := root.Issue("old.test", testca.Until(time.Now().Add(time.Minute))), root.Issue("new.test")
		certFile, keyFile := file(t, old.PEM()), file(t, old.KeyPEM())
		cert := must(identity.Load(certFile, keyFile))
		for _, step := range []func(){
			func() { must(0, os.Remove(certFile)) },
			func() { testca.Write(certFile, renewed.PEM()[:200]) },
			func() { testca.Write(certFile, renewed.PEM()) },
		} {
			step()
			time.Sleep(5 * time.Second)
			wantName(t, cert, root.Authority(), "old.test")
		}
		time.Sleep(time.Minute)
		_, err := judge(cert, root.Authority())
		wantText(t, err, "a newer one could not be used")

		testca.Write(keyFile, renewed.KeyPEM())
		time.Sleep(5 * time.Second)
		wantName(t, cert, root.Authority(), "new.test")
	})
}

func TestAKubernetesMountIsFollowed(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("it needs symbolic links")
	}
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		at := func(name string) string { return filepath.Join(dir, name) }
		mount := func(name string) {
			root := testca.Root("root")
			leaf := root.Issue(name)
			must(0, os.Mkdir(at(name), 0o700))
			for file, content := range map[string][]byte{"tls.crt": leaf.PEM(), "tls.key": leaf.KeyPEM(), "ca.crt": root.PEM()} {
				testca.Write(at(name+"/"+file), content)
				_ = os.Symlink("..data/"+file, at(file)) // it is there from the first time on
			}
			must(0, errors.Join(os.Symlink(name, at("..data_tmp")), os.Rename(at("..data_tmp"), at("..data"))))
		}
		mount("old.test")
		cert, ca := must(identity.Load(at("tls.crt"), at("tls.key"))), must(identity.LoadAuthority(at("ca.crt")))
		wantName(t, cert, ca, "old.test")
		mount("new.test")
		time.Sleep(5 * time.Second)
		wantName(t, cert, ca, "new.test")
	})
}
