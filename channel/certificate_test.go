package channel

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/keyaknet/keyaknet/identity"
	"github.com/keyaknet/keyaknet/internal/testkit/testca"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func named(leaf *testca.Cert, ca *identity.Authority, peers ...string) *Config {
	return &Config{Certificate: leaf.Certificate(), Authority: ca, PeerNames: peers}
}

// meet runs a handshake, and returns each end with its error.
func meet(t *testing.T, clientCfg, serverCfg *Config) (client, server *Conn, clientErr, serverErr error) {
	a, b := testnet.Pipe(testnet.Link{})
	client, server = Client(a, clientCfg), Server(b, serverCfg)
	t.Cleanup(func() { _, _ = client.Reset(), server.Reset() })
	served := async(server.Handshake)
	clientErr = client.Handshake()
	return client, server, clientErr, served()
}

func mustMeet(t *testing.T, clientCfg, serverCfg *Config) (client, server *Conn) {
	t.Helper()
	client, server, clientErr, serverErr := meet(t, clientCfg, serverCfg)
	if err := errors.Join(clientErr, serverErr); err != nil {
		t.Fatal(err)
	}
	return client, server
}

func wantText(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got %v; want %q in it", err, part)
		}
	}
}

func wantUntrusted(t *testing.T, err error, parts ...string) {
	t.Helper()
	if _, ok := errors.AsType[*UntrustedPeerError](err); !ok {
		t.Errorf("got %v, want an UntrustedPeerError", err)
	}
	wantText(t, err, parts...)
}

func TestCertificatesAndKeysMix(t *testing.T) {
	root := testca.Root("root")
	web, api := root.Intermediate("issuer").Issue("spiffe://test/web"), root.Issue("API.test")
	list := new(PeerList)
	list.Add(otherKey.Public(), "spiffe://test/old")
	server := named(api, root.Authority(), "spiffe://test/*")
	server.Key, server.Peers, server.PeerList = serverKey, []PublicKey{clientKey.Public()}, list
	pin := []PublicKey{serverKey.Public()}

	for name, tt := range map[string]struct {
		client                          *Config
		pattern, clientName, serverName string
		chain                           int // of the client, at the server
	}{
		"both by name":            {named(web, root.Authority(), "api.test"), "XX", "spiffe://test/web", "api.test", 2},
		"the client pins":         {&Config{Certificate: web.Certificate(), Peers: pin}, "IK", "spiffe://test/web", "", 2},
		"the server pins":         {&Config{Key: clientKey, Authority: root.Authority(), PeerNames: []string{"*"}}, "XX", "", "api.test", 0},
		"bare keys":               {clientConfig(), "IK", "", "", 0},
		"a listed key":            {&Config{Key: otherKey, Peers: pin}, "IK", "spiffe://test/old", "", 0},
		"the list goes first":     {&Config{Key: otherKey, Certificate: web.Certificate(), Peers: pin}, "IK", "spiffe://test/old", "", 0},
		"a key outweighs a fault": {&Config{Key: clientKey, Certificate: testca.Root("other").Issue("x").Certificate(), Peers: pin}, "IK", "", "", 0},
	} {
		t.Run(name, func(t *testing.T) {
			c, s := mustMeet(t, tt.client, server)
			atClient, atServer := c.ConnectionState(), s.ConnectionState()
			if atClient.Pattern != tt.pattern || atClient.PeerName != tt.serverName || atServer.PeerName != tt.clientName || len(atServer.PeerCertificates()) != tt.chain {
				t.Errorf("the client has %+v, and the server %+v", atClient, atServer)
			}
			if atServer != s.ConnectionState() {
				t.Error("the state is not equal to itself")
			}
		})
	}
}

func TestEachRefusalNamesItsCauseAtBothEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const now = "2000-01-01T00:00:00Z"
		root, yesterday := testca.Root("root"), testca.Until(time.Now().AddDate(0, 0, -1))
		issuer, revoked := root.Intermediate("issuer"), root.Issue("b.test")
		ca := must(identity.LoadAuthority(testca.Write(filepath.Join(t.TempDir(), "ca"), root.PEM(), root.CRL(revoked, issuer))))
		for name, tt := range map[string]struct {
			leaf          *testca.Cert
			judge, holder []string
		}{
			"expired": {root.Issue("b.test", yesterday),
				[]string{"expired at 1999-12-31T00:00:00Z", now}, []string{"ends at 1999-12-31T00:00:00Z", "our clock says " + now, "'s " + now}},
			"an expired issuer": {root.Intermediate("old", yesterday).Issue("b.test"), []string{`"CN=old" expired`}, []string{"ends at 1999-12-31"}},
			"not yet valid": {root.Issue("b.test", func(c *testca.Cert) { c.X509.NotBefore = time.Now().Add(time.Hour) }),
				[]string{"until 2000-01-01T01:00:00Z", now}, []string{"begins at 2000-01-01T01:00:00Z", "'s " + now}},
			"unknown authority": {testca.Root("other").Issue("b.test"), []string{`unknown authority, "CN=other"`}, []string{`trust the authority "CN=other"`}},
			"a root's namesake": {testca.Root("root").Issue("b.test"), []string{"unknown authority"}, []string{"trust the authority"}},
			"extended usage": {root.Issue("b.test", func(c *testca.Cert) { c.X509.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageCodeSigning} }),
				[]string{"usage"}, []string{"usage"}},
			"key usage": {root.Issue("b.test", func(c *testca.Cert) { c.X509.KeyUsage = x509.KeyUsageKeyAgreement }), []string{"usage"}, []string{"usage"}},
			"name":      {root.Issue("c.test"), []string{`named "c.test"`, `"b.test", "secret.test"`}, []string{`another name; ours has "c.test"`}},
			"a common name": {root.Issue("", func(c *testca.Cert) { c.X509.DNSNames, c.X509.Subject.CommonName = nil, "b.test" }),
				[]string{"no DNS or URI name"}, []string{"no DNS or URI name"}},
			"revoked":          {revoked, []string{"revoked"}, []string{"revoked"}},
			"a revoked issuer": {issuer.Issue("b.test"), []string{`"CN=issuer"`, "revoked"}, []string{"revoked"}},
		} {
			judge, holder := named(root.Issue("a.test"), ca, "b.test", "secret.test"), named(tt.leaf, ca, "a.test")
			judge.Key = serverKey
			pinning := &Config{Certificate: holder.Certificate, Peers: []PublicKey{serverKey.Public()}}
			check := func(atJudge, atHolder error) {
				wantUntrusted(t, atJudge, tt.judge...)
				wantText(t, atHolder, tt.holder...)
				if !errors.Is(atHolder, ErrRefused) || strings.Contains(atHolder.Error(), "secret") {
					t.Errorf("%s: the holder has %v", name, atHolder)
				}
			}
			for _, client := range []*Config{holder, pinning} {
				_, _, clientErr, serverErr := meet(t, client, judge)
				check(serverErr, clientErr)
			}
			_, _, clientErr, serverErr := meet(t, judge, holder)
			check(clientErr, serverErr)
		}
	})
}

func TestUsageGoesByRole(t *testing.T) {
	root := testca.Root("root")
	only := func(usage x509.ExtKeyUsage) *Config {
		return named(root.Issue("a.test", func(c *testca.Cert) { c.X509.ExtKeyUsage = []x509.ExtKeyUsage{usage} }), root.Authority(), "*")
	}
	client, server := only(x509.ExtKeyUsageClientAuth), only(x509.ExtKeyUsageServerAuth)
	mustMeet(t, client, server)
	_, _, err, _ := meet(t, client, client)
	wantUntrusted(t, err, "serverAuth")
	_, _, _, err = meet(t, server, server)
	wantUntrusted(t, err, "clientAuth")
}

func TestAnEndWithoutCertificatesIsNamedAsTheCause(t *testing.T) {
	root := testca.Root("root")
	full := named(root.Issue("a.test"), root.Authority(), "a.test")
	full.Key = serverKey

	_, _, clientErr, serverErr := meet(t, full, serverConfig())
	wantUntrusted(t, clientErr, "showed no certificate")
	wantText(t, serverErr, "asks for a certificate")

	_, _, clientErr, serverErr = meet(t, clientConfig(), full)
	wantErr(t, "client", clientErr, ErrRefused)
	wantUntrusted(t, serverErr, "showed no certificate")

	_, _, clientErr, _ = meet(t, &Config{Certificate: full.Certificate, Peers: []PublicKey{serverKey.Public()}}, serverConfig())
	wantText(t, clientErr, "takes no certificates")

	ofRPC, ofWeb := full.Clone(), full.Clone()
	ofRPC.NextProtos, ofWeb.NextProtos = []string{"rpc"}, []string{"web"}
	_, _, clientErr, _ = meet(t, ofRPC, ofWeb)
	wantErr(t, "client", clientErr, ErrNoCommonProtocol)
}

func TestConfigsThatWouldMislead(t *testing.T) {
	root := testca.Root("root")
	leaf := root.Issue("a.test")
	for want, cfg := range map[string]*Config{
		"set PeerNames":     named(leaf, root.Authority()),
		"would be ignored":  {Key: serverKey, Peers: []PublicKey{clientKey.Public()}, PeerNames: []string{"a"}},
		"one whole label":   named(leaf, root.Authority(), "web-*.test"),
		"a name is empty":   {Key: serverKey, PeerList: new(PeerList), PeerNames: []string{""}},
		"empty Certificate": {Certificate: new(identity.Certificate), VerifyPeer: AnyPeer},
		"or Authority":      named(leaf, identity.NewAuthority(nil), "*"),
		"beside Config.Get": {GetConfig: serverConfig, Authority: root.Authority()},
	} {
		wantText(t, cfg.check(false), want)
	}

	// Package x509 would take a nil pool for the system's roots.
	nilPool := identity.NewAuthority(func() (*x509.CertPool, error) { return nil, nil })
	_, _, _, err := meet(t, named(leaf, root.Authority(), "*"), named(leaf, nilPool, "*"))
	wantUntrusted(t, err, "no pool")

	noNames := named(leaf, root.Authority())
	noNames.Peers = []PublicKey{otherKey.Public()}
	_, _, _, err = meet(t, named(leaf, root.Authority(), "*"), noNames)
	wantUntrusted(t, err, "accepts are none")

	broken := &Config{VerifyPeer: AnyPeer, Certificate: identity.New(func() (*tls.Certificate, error) { return nil, errors.New("agent is down") })}
	_, _, _, err = meet(t, named(leaf, root.Authority(), "*"), broken)
	wantText(t, err, "no certificate: agent is down")
}

func TestPeerNamesNarrowAPeerList(t *testing.T) {
	list := new(PeerList)
	list.Add(clientKey.Public(), "web")
	list.Add(otherKey.Public(), "batch")
	server := &Config{Key: serverKey, PeerList: list, PeerNames: []string{"web", "cron"}, VerifyPeer: AnyPeer}

	_, _, clientErr, serverErr := meet(t, &Config{Key: otherKey, Peers: []PublicKey{serverKey.Public()}}, server)
	wantErr(t, "client", clientErr, ErrRefused)
	wantUntrusted(t, serverErr, `named "batch"`, `"web", "cron"`)

	c, s := mustMeet(t, clientConfig(), server)
	list.Add(clientKey.Public(), "cron")
	must(c.Write([]byte{1}))
	must(s.Read(make([]byte, 1)))
	list.Add(clientKey.Public(), "batch")
	_, err := s.Read(make([]byte, 1))
	wantUntrusted(t, err, `named "batch"`)
}

func TestRevocationCutsLiveConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		oldRoot, newRoot := testca.Root("root"), testca.Root("root")
		issuer := newRoot.Intermediate("issuer")
		leaves := []*testca.Cert{issuer.Issue("a.test"), issuer.Issue("b.test"), oldRoot.Issue("c.test"), newRoot.Issue("d.test")}
		// The other root's list has the serial of a leaf that it did not issue.
		roots, crls := filepath.Join(t.TempDir(), "roots"), filepath.Join(t.TempDir(), "crls")
		ca := must(identity.LoadAuthority(testca.Write(roots, oldRoot.PEM(), newRoot.PEM()), testca.Write(crls, oldRoot.CRL(leaves[3]))))
		judge := named(newRoot.Issue("judge.test"), ca, "*")
		var conns [][2]*Conn
		for _, leaf := range leaves {
			holder := named(leaf, newRoot.Authority(), "judge.test")
			asClient, _ := mustMeet(t, judge, holder)
			_, asServer := mustMeet(t, holder, judge)
			conns = append(conns, [2]*Conn{asClient, asServer})
		}

		for cut, change := range []func(){
			func() { testca.Write(crls, issuer.CRL(leaves[0])) },
			func() { testca.Write(crls, newRoot.CRL(issuer)) },
			func() { testca.Write(roots, newRoot.PEM()); testca.Write(crls, []byte("-----BEGIN X509 CRL-----\n")) },
		} {
			change()
			time.Sleep(5 * time.Second)
			for i, pair := range conns {
				for _, conn := range pair {
					if _, err := conn.Write([]byte{1}); i <= cut {
						wantUntrusted(t, err)
					} else if err != nil {
						t.Errorf("change %d cut leaf %d: %v", cut, i, err)
					}
				}
			}
		}

		// The damaged file has not lifted its last good list, and is reported once.
		core, logs := observer.New(zap.WarnLevel)
		judge.Logger = zap.New(core)
		for range 2 {
			_, _, _, err := meet(t, named(leaves[1], newRoot.Authority(), "*"), judge)
			wantUntrusted(t, err, "revoked")
		}
		if logs.Len() != 1 {
			t.Errorf("logged %v", logs.All())
		}
	})
}

func TestABareChannelIsJudgedAtItsHandshake(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		root := testca.Root("root")
		cfg := named(root.Issue("a.test", testca.Until(time.Now().Add(time.Minute))), root.Authority(), "*")
		c, s := mustMeet(t, cfg, cfg)
		time.Sleep(2 * time.Minute)
		must(c.Write([]byte{1}))
		must(s.Read(make([]byte, 1)))
		_, _, err, _ := meet(t, cfg, cfg) // though its delegation has been verified before
		wantUntrusted(t, err, "expired")
	})
}
