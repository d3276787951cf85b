//go:build unix

package integration

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testca"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// writeCertificates makes the files that deploy/examples name.
func (s *site) writeCertificates() {
	ca := testca.Root("Example CA")
	s.write("ca.pem", string(ca.PEM()))
	for _, role := range []string{"server", "client"} {
		cert := ca.Issue(role + ".example.com")
		s.write(role+".pem", string(cert.PEM()))
		s.write(role+"-key.pem", string(cert.KeyPEM()))
	}
}

// An opensslCA is an authority of "openssl ca", with its root in ca.pem.
type opensslCA struct {
	*site
	openssl string
}

func newOpensslCA(s *site) opensslCA {
	ca := opensslCA{s, s.tool("openssl")}
	s.write("index.txt", "")
	s.write("ca.cnf", `[ca]
default_ca = own
[own]
database = index.txt
new_certs_dir = .
certificate = ca.pem
private_key = ca-key.pem
serial = serial
rand_serial = yes
default_md = sha256
default_crl_days = 7
unique_subject = no
copy_extensions = copy
policy = any
[any]
commonName = supplied
`)
	ca.do("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=Root -days 90 -keyout ca-key.pem -out ca.pem")
	return ca
}

func (ca opensslCA) do(args string) { ca.run(ca.openssl, strings.Fields(args)...) }

// issue writes FILE.pem, with openssl's text before the certificate, and FILE-key.pem.
func (ca opensslCA) issue(file, keyKind, name, usage, days string) {
	ca.do("req -new -nodes -subj /CN=ignored -newkey " + keyKind + " -keyout " + file + "-key.pem -out request.pem" +
		" -addext subjectAltName=DNS:" + name + " -addext extendedKeyUsage=" + usage)
	ca.do("ca -config ca.cnf -batch -in request.pem -days " + days + " -out " + file + ".pem")
}

// manualsFile returns the block of docs/tunnel.md that begins with the file's name.
func (s *site) manualsFile(name string) string {
	_, rest, _ := strings.Cut(s.read("../docs/tunnel.md"), "```toml\n# "+name+"\n")
	text, _, _ := strings.Cut(rest, "```")
	return text
}

func TestTheManualsFleetRunsOnOpensslsFiles(t *testing.T) {
	const shopName = "berlin.shops.example.com"
	s := newSite(t)
	ca, target := newOpensslCA(s), s.listen()
	ca.issue("hub", "rsa:2048", "hub.example.com", "serverAuth", "30")
	ca.issue("shop", "ed25519", shopName, "clientAuth", "2")
	toTarget := strings.NewReplacer("127.0.0.1:5432", target.Addr().String(), `"5432:`, `"0:`, "0.0.0.0:7400", "127.0.0.1:0")
	s.write("hub.toml", toTarget.Replace(s.manualsFile("hub.toml")))
	checked := s.run(binary, "check", "hub.toml")
	for _, want := range []string{"ok: a server with 1 peer\n", `"hub.example.com" expires 20`, "in 29d23h", `"CN=Root" expires 20`} {
		s.wantText(checked, want)
	}
	hub := s.start(s.command(binary, "server", "--config", "hub.toml", "--control", "control", "--log-format", "json", "--rekey-interval", "200ms"))
	s.write("shop.toml", strings.Replace(toTarget.Replace(s.manualsFile("shop.toml")), "hub.example.com:7400", hub.address(), 1))
	s.wantText(s.run(binary, "ping", "--config", "shop.toml"), `server name "hub.example.com" expires`)

	shop := s.start(s.command(binary, "client", "--config", "shop.toml", "--log-format", "json"))
	visitor, served := s.connect(shop.forwardAddr(), target)
	s.wantText(s.run(binary, "status", "--control", "control", shopName), shopName+"  shops    1 up")

	ca.issue("shop", "ec -pkeyopt ec_paramgen_curve:P-384", shopName, "clientAuth", "60")
	s.await("the link to move to the renewed certificate", func() bool {
		s.wantWorking(visitor, served)
		var status struct {
			Links []struct {
				Expires time.Time `json:"cert_expires"`
			}
		}
		s.check(json.Unmarshal([]byte(s.run(binary, "status", "--control", "control", "--json")), &status))
		return len(status.Links) == 1 && time.Until(status.Links[0].Expires) > 59*24*time.Hour
	})

	ca.do("ca -config ca.cnf -revoke shop.pem")
	ca.do("ca -config ca.cnf -gencrl -out crl.pem")
	in := func(file string) []byte { return testnet.Must(os.ReadFile(filepath.Join(s.dir, file))) }
	testca.Write(filepath.Join(s.dir, "ca.pem"), in("ca.pem"), in("crl.pem"))
	s.wantReset(visitor, served)
	hub.awaitLog("link down", shopName)
	refused := s.start(s.command(binary, "client", "--config", "shop.toml", "-W", target.Addr().String()))
	refused.wantExit(4)
	s.wantText(refused.log(), "has been revoked")
}

func TestReleasedPeersMeetCertificates(t *testing.T) {
	eachRelease(t, firstRelease, func(t *testing.T, released build) {
		s := newSite(t)
		s.writeCertificates()
		ping := func(program string, server *process, flags string, code int, want string) {
			t.Helper()
			p := s.start(s.command(program, append([]string{"ping", "--server", server.address()}, strings.Fields(flags)...)...))
			p.wantExit(code)
			s.wantText(p.log(), want)
		}
		const certificate, byName = " --cert client.pem --cert-key client-key.pem", " --ca ca.pem --server-name server.example.com"
		pinned := " --server-key " + s.serverKey

		mixed := s.server(strings.Fields("--cert server.pem --cert-key server-key.pem --ca ca.pem --peer-name *.example.com")...)
		s.keygen("stranger.key")
		ping(binary, mixed, certificate+byName, 0, "")
		ping(released.binary, mixed, "--key client.key"+pinned, 0, "")
		ping(released.binary, mixed, "--key stranger.key"+pinned, 4, "does not accept our key")
		mixed.awaitLog("client refused", "showed no certificate")

		old := s.start(s.command(released.binary, s.serverArgs()...))
		ping(binary, old, "--key client.key"+certificate+pinned+byName, 0, "")
		ping(binary, old, certificate+pinned, 4, "the server takes no certificates")
		ping(binary, old, "--key client.key"+byName, 4, "showed no certificate")
	})
}
