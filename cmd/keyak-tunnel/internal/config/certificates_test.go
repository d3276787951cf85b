package config

import (
	"crypto/x509"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testca"
)

const (
	certLines  = "cert = 'cert.pem'\ncert_key = 'key.pem'\n"
	hubHead    = "listen = ':1'\n" + certLines + "ca = 'ca.pem'\n"
	memberHead = "server = 'example.test:1'\n" + certLines
	fleetPeer  = "[[peer]]\nallow = '*:1'\ncert_name = '*.fleet.test'\n"
)

// saveWithCertificates is save, with a root, and with a certificate from it that has options.
func saveWithCertificates(t *testing.T, text string, options ...testca.Option) string {
	file, ca := save(t, text), testca.Root("Root")
	cert := ca.Issue("hub.test", options...)
	for name, content := range map[string][]byte{
		"ca.pem": ca.PEM(), "crl.pem": ca.CRL(), "other.pem": ca.KeyPEM(), "empty": nil,
		"cert.pem": cert.PEM(), "key.pem": cert.KeyPEM(), "both.pem": append(cert.KeyPEM(), cert.PEM()...),
	} {
		testca.Write(filepath.Join(filepath.Dir(file), name), content)
	}
	return file
}

func TestFaultsInCertificateSettings(t *testing.T) {
	edit := func(from, to string) string { return strings.Replace(hubHead+fleetPeer, from, to, 1) }
	name := func(text string) string { return edit("*.fleet.test", text) }
	for text, want := range map[string]string{
		edit(certLines, ""):                                                `"key" is missing; give it, or "cert"`,
		edit("cert_key = 'key.pem'", ""):                                   "t.toml:2: cert: cert_key is needed too",
		edit("cert = 'cert.pem'", ""):                                      "t.toml:3: cert_key: cert is needed too",
		edit("key.pem", "other.pem"):                                       "the key does not match the certificate",
		edit("key.pem", "cert.pem"):                                        "holds no private key",
		edit("key.pem", "alice.key"):                                       "this is a key of the tunnel",
		edit("key.pem", "empty"):                                           "the file is empty",
		edit("cert.pem", "empty"):                                          "the file is empty",
		edit("cert.pem", "other.pem"):                                      "holds no certificate",
		edit("cert.pem", "missing"):                                        "t.toml:2: cert: open ",
		edit("ca.pem", "crl.pem"):                                          "needs a root certificate",
		edit("ca.pem", "key.pem"):                                          "holds no certificate or CRL",
		edit("ca.pem", "-----BEGIN CERTIFICATE"):                           "want the path of a file, not its text",
		edit("ca = 'ca.pem'", ""):                                          "cert_name: ca is needed too",
		edit("cert_name", "peer_name"):                                     `did you mean "cert_name"?`,
		edit("[[peer]]\nallow = '*:1'", "[[peer]]\nkey = '"+bobPublic+"'"): "either key or cert_name",

		hubHead + "cert_name = 'a'\n":                       "this key belongs to a peer",
		hubHead + fleetPeer + "ca = 'ca.pem'":               "move it above",
		hubHead + "[[peer]]\ncert_name = []":                `"key" is missing; give it, or "cert_name"`,
		name("*.Fleet.test") + fleetPeer:                    "peer1 has the same cert_name",
		memberHead + "ca = 'ca.pem'":                        `"server_key" is missing; give it, or "server_name"`,
		memberHead + "server_name = 'a'":                    "server_name: ca is needed too",
		memberHead + "ca = 'ca.pem'\nserver_name = 'a:443'": "without a port",

		name(""):                   "want a DNS name or a URI",
		name("web*.fleet.test"):    "one whole label",
		name("a.fleet.test."):      "want a DNS name or a URI",
		name("bücher.test"):        "in ASCII",
		name("a.test, b.test"):     "put several in an array",
		name("10.0.0.1"):           "IP address does not count",
		name("[fd00::1]"):          "IP address does not count",
		name("DNS:a.test"):         "no label such as DNS:",
		name("URI:spiffe://a/b"):   "no label such as DNS:",
		name("CN = a"):             "a common name does not count",
		name("spiffe://a.test/ b"): "want a DNS name or a URI",
		name(alicePrivate):         "this is a key",
	} {
		if _, _, err := Load(saveWithCertificates(t, text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestWarningsAboutCertificates(t *testing.T) {
	for _, c := range []struct {
		text   string
		change testca.Option
		want   string
	}{
		{hubHead + fleetPeer, nil, ""},
		{strings.NewReplacer("cert.pem", "both.pem", "key.pem", "both.pem").Replace(hubHead) + fleetPeer, nil, ""},
		{hubHead + fleetPeer, testca.Until(time.Now().Add(-time.Hour)), `cert: the certificate of "hub.test" expired at`},
		{hubHead + fleetPeer, func(c *testca.Cert) { c.X509.NotBefore = time.Now().Add(time.Hour) }, "is not valid until"},
		{hubHead + fleetPeer, func(c *testca.Cert) { c.X509.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth} }, "usage serverAuth"},
		{hubHead + fleetPeer, func(c *testca.Cert) { c.X509.DNSNames, c.X509.Subject.CommonName = nil, "hub" }, "no DNS or URI name"},
		{hubHead, nil, "ca admits nobody"},
		{clientHead + "ca = 'ca.pem'", nil, "ca has no effect without server_name"},
	} {
		if c.change == nil {
			c.change = func(*testca.Cert) {}
		}
		var warnings []string
		switch server, client, err := Load(saveWithCertificates(t, c.text, c.change)); {
		case err != nil:
			t.Fatal(err)
		case server != nil:
			warnings = server.Warnings
		default:
			warnings = client.Warnings
		}
		if got := strings.Join(warnings, "\n"); !strings.Contains(got, c.want) || c.want == "" && got != "" {
			t.Errorf("%q: got %q, want %q", c.text, got, c.want)
		}
	}
}

func TestPeerNameFlagsShareTheRules(t *testing.T) {
	t.Chdir(filepath.Dir(saveWithCertificates(t, "")))
	s := loadServer(t, Source{Flags: map[string][]string{
		"listen": {":1"}, "cert": {"cert.pem"}, "cert-key": {"key.pem"}, "ca": {"ca.pem", "crl.pem"},
		"peer": {bobPublic}, "peer-name": {"*.fleet.test", " A.test "}, "max-links": {"3"},
	}})
	p := s.PeerFor(ClientID{CertName: "a.test"})
	if p == nil || p.Name != "peer3" || p.MaxLinks != 3 || s.NumPeers() != 3 || s.HasKeyFile() || !slices.Equal(s.PeerNames, []string{"a.test", "*.fleet.test"}) {
		t.Errorf("got %+v and %+v", p, s)
	}
}

func TestWatchCoversTheCertificatesFiles(t *testing.T) {
	for _, name := range []string{"cert.pem", "key.pem", "ca.pem"} {
		synctest.Test(t, func(t *testing.T) {
			src := Source{File: saveWithCertificates(t, hubHead+fleetPeer), Files: new(Files)}
			loadServer(t, src)
			w := NewWatcher(src.Files)
			isDue := func() bool {
				w.Due()
				time.Sleep(settleTime)
				return w.Due()
			}
			if isDue() {
				t.Error("a reload is due without a change")
			}
			testca.Write(filepath.Join(filepath.Dir(src.File), name), []byte("changed"))
			if !isDue() {
				t.Errorf("no reload is due after a change to %s", name)
			}
		})
	}
}
