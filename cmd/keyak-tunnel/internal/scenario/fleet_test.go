package scenario

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/client"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/testkit/testca"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestEachModeWorksWithCertificatesAlone(t *testing.T) {
	eachMode(t, func(t *testing.T, mode endpoint.Mode) {
		simulateFleet(t, func(f *fleet) {
			f.issue(one)
			s := f.startHub(wholeFleet)
			f.member(s, mode, one).open(f.to)
			s.awaitLine("link up", "peer:"+one, "section:fleet", "cert_expires:2001-01-01")
		})
	})
}

func TestKeysAndCertificatesMix(t *testing.T) {
	simulateFleet(t, func(f *fleet) {
		f.issue(one)
		s := f.server(set("cert", hubName+".pem"), set("cert_key", hubName+".key"), set("ca", "ca.pem"), f.peer("a", anywhere), wholeFleet)
		for i, c := range []struct {
			lines            []string
			peer, serverName string
		}{
			{nil, "a", ""},
			{byName(), "a", hubName},
			{certified(one), one, ""},
			{memberLines(one), one, hubName},
			{certified(one, set("ca", "ca.pem"), set("server_name", hubName)), one, ""}, // the server's key goes first
			{memberLines(one)[1:], "a", hubName},                                        // and so does the client's
		} {
			rt := f.route(endpoint.Local, s.addr, f.to.addr, c.lines...)
			visitor, served := rt.open(f.to)
			f.net.cutLinks()
			f.wantWorking(visitor, served)
			peer, serverName := only(f.rig, s.Status().Connections).Peer, only(f.rig, rt.client.Status().Links).CertName
			if peer != c.peer || serverName != c.serverName {
				t.Errorf("client %d is %q to the server, and the server %q to it; want %q and %q", i, peer, serverName, c.peer, c.serverName)
			}
			rt.client.Shutdown()
			f.await("its link to end", func() bool { return len(s.Status().Links)+len(s.Status().Connections) == 0 })
		}
	})
}

func TestWhichSectionHolds(t *testing.T) {
	sections := []string{
		section("first", "*.fleet.test", anywhere), section("second", "*.*.test", anywhere),
		section("exact", "Two.Fleet.Test", anywhere), section("workloads", "spiffe://fleet.test/ns/*", anywhere),
	}
	for _, c := range []struct {
		names []string
		want  control.Peer
	}{
		{[]string{one}, control.Peer{Name: one, Section: "first"}},
		{[]string{"one.other.test"}, control.Peer{Name: "one.other.test", Section: "second"}},
		{[]string{"a.other.test", one}, control.Peer{Name: one, Section: "first"}},
		{[]string{one, two}, control.Peer{Name: two, Section: "exact"}},
		{[]string{"z.fleet.test", one}, control.Peer{Name: one, Section: "first"}},
		{[]string{"*.fleet.test"}, control.Peer{Name: "*.fleet.test", Section: "first"}},
		{[]string{"spiffe://fleet.test/ns/Web"}, control.Peer{Name: "spiffe://fleet.test/ns/Web", Section: "workloads"}},
	} {
		simulateFleet(t, func(f *fleet) {
			f.install("c", f.ca.Issue(c.names[0], testca.Names(c.names[1:]...)))
			s := f.startHub(sections...)
			f.member(s, endpoint.Local, "c").open(f.to)
			if status := s.Status(); !slices.Contains(status.Peers, c.want) || status.Links[0].Peer != c.want.Name {
				t.Errorf("%q: got %+v and %+v, want %+v", c.names, status.Peers, status.Links, c.want)
			}
		})
	}
}

// Each client below has a key of its own, made when it starts.
func TestLimitsAndRulesGoByName(t *testing.T) {
	simulateFleet(t, func(f *fleet) {
		const confined = "confined.fleet.test"
		for _, name := range []string{one, two, confined} {
			f.issue(name)
		}
		s := f.startHub(section("fleet", fleetPattern, anywhere, "max_connections = 1", "max_links = 2"), section("confined", confined))
		f.member(s, endpoint.Local, one).open(f.to)
		f.member(s, endpoint.Local, one).wantFailure()
		s.awaitLine("connection failed", "peer:"+one, "max_connections = 1")
		f.member(s, endpoint.Local, one)
		s.awaitLine("link refused", "peer:"+one, "max_links = 2")

		f.member(s, endpoint.Local, two).open(f.to)
		f.member(s, endpoint.Local, confined).wantFailure()
		s.awaitLine("connection failed", "peer:"+confined, "end:denied")
	})
}

func TestARestartedClientTakesBackWhatItsNameHeld(t *testing.T) {
	simulateFleet(t, func(f *fleet) {
		f.issue(one)
		f.issue(two)
		s := f.startHub(section("fleet", fleetPattern, anywhere, "max_links = 1"))
		forward := set("reverse", "127.0.0.1:8080:"+f.to.addr.String())
		before := f.client(s.addr, memberLines(one, forward)...)
		before.forwardAddr()
		other := f.client(s.addr, memberLines(two, forward)...)
		s.awaitLine("reverse forward refused", "peer:"+two, "in use")
		other.Shutdown()

		f.net.freezeLinks() // as when its host loses power
		before.Shutdown()
		s.awaitLine("link away", "peer:"+one)
		after := f.client(s.addr, memberLines(one, forward)...)
		f.wantWorking(f.dial(after.forwardAddr()), f.to.accept())
		s.awaitLine("link down", "peer:"+one, "needed its place")
	})
}

func TestALiveClientGivesItsPortToTheSameNameOnly(t *testing.T) {
	simulateFleet(t, func(f *fleet) {
		f.issue(one)
		s := f.startHub(wholeFleet)
		lines := memberLines(one, set("reverse", "127.0.0.1:8080:"+f.to.addr.String()))
		f.client(s.addr, lines...).forwardAddr()
		f.client(s.addr, lines...).forwardAddr()
		s.awaitLine("reverse forward closed", "peer:"+one, "taken the address over")
	})
}

func TestStatusAndDropGoByNameAndMetricsBySection(t *testing.T) {
	simulateFleet(t, func(f *fleet) {
		soon := time.Now().Add(48 * time.Hour).UTC()
		s := f.startHub(wholeFleet)
		f.issue(one, testca.Until(soon))
		rt := f.member(s, endpoint.Local, one)
		visitor, served := rt.open(f.to)
		f.issue(two)
		keptVisitor, keptServed := f.member(s, endpoint.Reverse, two).open(f.to)

		status := s.Status()
		if i := slices.IndexFunc(status.Links, func(l control.Link) bool { return l.Peer == one }); i < 0 || !status.Links[i].CertExpires.Equal(soon) {
			t.Errorf("links: %+v", status.Links)
		}
		if got := only(f.rig, status.Forwards).Peer; got != two {
			t.Errorf("the forward is %q's", got)
		}
		f.wantText(strings.Join(strings.Fields(status.Summary()), " "),
			"cert hub.test 2001-01-01T00:00:00Z, in 365d23h", "ca CN=Fleet CA 2001-01-01", one+" fleet 1 up 1", "in 1d23h")
		expiry := func(metric string, end time.Time) string { return fmt.Sprintf("%s %v\n", metric, float64(end.Unix())) }
		f.wantText(scrape(s.Metrics), `links{peer="fleet"} 2`,
			expiry(`peer_cert_expiry_timestamp_seconds{peer="fleet"}`, soon),
			expiry(`cert_expiry_timestamp_seconds{setting="cert"}`, f.hub.X509.NotAfter),
			expiry(`cert_expiry_timestamp_seconds{setting="ca"}`, f.ca.X509.NotAfter))
		f.wantText(scrape(rt.client.Metrics), expiry(`{setting="cert"}`, soon), expiry(`{peer="`+s.addr.String()+`"}`, f.hub.X509.NotAfter))

		for _, unknown := range []string{"fleet", "absent.fleet.test", "one.other.test", rt.client.Status().Key} {
			if _, err := s.Drop(unknown); !errors.Is(err, control.ErrUnknownPeer) {
				t.Errorf("drop %s: %v", unknown, err)
			}
		}
		if n, err := s.Drop(strings.ToUpper(one)); n != 1 || err != nil {
			t.Errorf("dropped %d links: %v", n, err)
		}
		f.wantReset(visitor, served)
		f.wantWorking(keptVisitor, keptServed)
		s.awaitLine("connection", "peer:"+one, "end:cut")
		if text := scrape(s.Metrics); strings.Contains(text, ".fleet.test") {
			t.Errorf("a client has added a series:\n%s", text)
		}
	})
}

func TestDropReachesAKeyAndACertificateThatShareAName(t *testing.T) {
	simulateFleet(t, func(f *fleet) {
		f.issue("b")
		s := f.startHub("[[peer]]", set("name", "b"), set("key", f.key("a")), anywhere, section("all", "*", anywhere))
		_, byKey := f.route(endpoint.Local, s.addr, f.to.addr, byName()...).open(f.to)
		_, byCertificate := f.member(s, endpoint.Local, "b").open(f.to)
		if n, err := s.Drop("b"); n != 2 || err != nil {
			t.Errorf("dropped %d links: %v", n, err)
		}
		f.wantReset(byKey, byCertificate)
	})
}

func TestVisitorsSpreadOverTheLinksOfEachName(t *testing.T) {
	simulateFleet(t, func(f *fleet) {
		s := f.startHub(section("fleet", fleetPattern, anywhere, "max_links = 3"))
		for _, name := range []string{one, two} {
			f.issue(name)
			rt := f.member(s, endpoint.Reverse, name, "links = 3")
			f.await("three links", func() bool { return len(rt.client.Status().Links) == 3 })
			data := testnet.Data(1, 4<<10)
			for range 3 {
				visitor, served := rt.open(f.to)
				f.check(testnet.Write(visitor, data))
				f.wantNext(served, data)
			}
			if links := rt.client.Status().Links; slices.ContainsFunc(links, func(l control.Link) bool { return l.Received < int64(len(data)) }) {
				t.Errorf("a link of %s has had no visitor: %+v", name, links)
			}
		}
	})
}

func TestARefusalNamesItsCauseAtBothEnds(t *testing.T) {
	stranger := func(name string) *testca.Cert { return testca.Root("Other CA").Issue(name) }
	for name, c := range map[string]struct {
		prepare        func(*fleet)
		lines          []string
		client, server string
	}{
		"client's name": {func(f *fleet) { f.install(one, f.ca.Issue("one.other.test")) }, nil, "it wants another name", "--peer-name"},
		"client's root": {func(f *fleet) { f.install(one, stranger(one)) }, nil, "does not trust the authority", "roots go in ca"},
		"client's end":  {func(f *fleet) { f.issue(one, testca.Until(time.Now().Add(-time.Hour))) }, nil, "Renew it", "expired at"},
		"revoked":       {func(f *fleet) { f.write("ca.pem", f.ca.PEM(), f.ca.CRL(f.issue(one))) }, nil, "revoked", "revoked"},
		"server's name": {func(f *fleet) { f.install(hubName, f.ca.Issue(two)) }, nil, `it is named "` + two, "it wants another name"},
		"server's root": {func(f *fleet) { f.install(hubName, stranger(hubName)) }, nil, "unknown authority", "does not trust the authority"},
		"none":          {func(*fleet) {}, byName(), "does not accept our key", "showed no certificate"},
	} {
		t.Run(name, func(t *testing.T) {
			simulateFleet(t, func(f *fleet) {
				f.issue(one)
				c.prepare(f)
				s := f.startHub(wholeFleet)
				if c.lines == nil {
					c.lines = memberLines(one)
				}
				_, err := client.Ping(f.Context(), f.clientConfig(s.addr, c.lines...), f.net, unlogged(), s.Addrs()[0])
				if failure, ok := errors.AsType[*client.LinkError](err); !ok || !failure.Keys() || !strings.Contains(err.Error(), c.client) ||
					strings.Contains(err.Error(), fleetPattern) {
					t.Errorf("got %v, want %q and no name of the server's peers", err, c.client)
				}
				s.awaitLine(c.server)
			})
		})
	}
}
