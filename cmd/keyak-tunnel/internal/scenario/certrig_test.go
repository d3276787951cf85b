package scenario

import (
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/internal/testkit/testca"
)

const (
	hubName      = "hub.test"
	one, two     = "one.fleet.test", "two.fleet.test"
	fleetPattern = "*.fleet.test"

	// pickUp is the time within which a changed file is promised to count.
	pickUp = 5 * time.Second
)

// A fleet is a rig with an authority in ca.pem, and a certificate for hubName.
type fleet struct {
	*rig
	net *fakeNet
	ca  *testca.Cert
	hub *testca.Cert
	to  target
}

func simulateFleet(t *testing.T, test func(*fleet)) {
	t.Helper()
	simulate(t, func(r *rig, n *fakeNet) {
		f := &fleet{rig: r, net: n, ca: testca.Root("Fleet CA"), to: r.target("127.0.0.1:0")}
		f.write("ca.pem", f.ca.PEM())
		f.hub = f.issue(hubName)
		test(f)
	})
}

func (f *fleet) write(file string, parts ...[]byte) {
	testca.Write(filepath.Join(f.dir, file), parts...)
}

// install puts cert where the end with that name looks for it.
func (f *fleet) install(name string, cert *testca.Cert) *testca.Cert {
	f.write(name+".pem", cert.PEM())
	f.write(name+".key", cert.KeyPEM())
	return cert
}

func (f *fleet) issue(name string, options ...testca.Option) *testca.Cert {
	return f.install(name, f.ca.Issue(name, options...))
}

// noKey takes the place of the rig's key file.
const noKey = "key =" + unset

// certified returns the settings of an end that has a certificate and no key.
func certified(name string, lines ...string) []string {
	return append([]string{noKey, set("cert", name+".pem"), set("cert_key", name+".key")}, lines...)
}

// withDefault puts line before lines, unless one of them sets its key.
func withDefault(line string, lines []string) []string {
	key, _, _ := strings.Cut(line, "=")
	for _, l := range lines {
		if strings.HasPrefix(l, key+"=") {
			return lines
		}
	}
	return append([]string{line}, lines...)
}

func hubLines(lines ...string) []string {
	return certified(hubName, withDefault(set("ca", "ca.pem"), lines)...)
}

// byName returns the settings with which a client accepts hubName, and no key.
func byName(lines ...string) []string {
	return append(withDefault(set("ca", "ca.pem"), withDefault(set("server_name", hubName), lines)), "server_key ="+unset)
}

func memberLines(name string, lines ...string) []string { return certified(name, byName(lines...)...) }

func section(name, certName string, lines ...string) string {
	return strings.Join(append([]string{"[[peer]]", set("name", name), set("cert_name", certName)}, lines...), "\n")
}

var wholeFleet = section("fleet", fleetPattern, anywhere)

func (f *fleet) startHub(lines ...string) testServer { return f.server(hubLines(lines...)...) }

func (f *fleet) reloadHub(s testServer, lines ...string) {
	f.Helper()
	f.check(s.Reload(f.serverConfig(hubLines(lines...)...)))
}

// member starts a client of s with the certificate that is installed for name.
func (f *fleet) member(s testServer, mode endpoint.Mode, name string, lines ...string) route {
	f.Helper()
	return f.route(mode, s.addr, f.to.addr, memberLines(name, lines...)...)
}

// localConfig is that of a client that member has started for -L.
func (f *fleet) localConfig(s testServer, lines []string) *config.Client {
	return f.clientConfig(s.addr, append(lines, set("local", "0:"+f.to.addr.String()))...)
}

func scrape(m *report.Metrics) string {
	w := httptest.NewRecorder()
	m.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return w.Body.String()
}

func (r *rig) wantText(text string, parts ...string) {
	r.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			r.Errorf("no %q in:\n%s", part, text)
		}
	}
}
