package scenario

import (
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/testkit/testca"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// shortLife is how long these tests' certificates last. It is less than rekey_interval.
const shortLife = 40 * time.Second

func (f *fleet) issueShort(name string) (end time.Time) {
	return f.issue(name, testca.Until(time.Now().Add(shortLife))).X509.NotAfter
}

func TestRenewalsUnderLoadDisturbNothing(t *testing.T) {
	eachMode(t, func(t *testing.T, mode endpoint.Mode) {
		simulateFleet(t, func(f *fleet) {
			f.issueShort(hubName)
			f.issueShort(one)
			f.net.with(func() { f.net.path = testnet.Link{Delay: 20 * time.Millisecond} })
			s := f.startHub(`rekey_interval = 0`, wholeFleet)
			rt := f.member(s, mode, one)
			visitor, served := rt.open(f.to)
			data := testnet.Data(1, 32<<10)
			for second := 1; second <= 120; second++ {
				switch second % 26 {
				case 20:
					f.issueShort(one)
				case 25:
					f.issueShort(hubName)
					f.reloadHub(s, `rekey_interval = 0`, wholeFleet)
				}
				sent := testnet.Async(func() error { return testnet.Write(visitor, data) })
				f.wantNext(served, data)
				f.check(sent())
				f.wantWorking(visitor, served)
				time.Sleep(900 * time.Millisecond)
			}
			rt.open(f.to)
			if lines := append(s.lines("link away"), s.lines("link down")...); len(lines) > 0 {
				t.Error(lines)
			}
		})
	})
}

// A link that cannot resume cannot show another certificate, so a new link takes over.
func TestWithoutResumingNewConnectionsMoveToARenewedLink(t *testing.T) {
	for _, mode := range []endpoint.Mode{endpoint.Local, endpoint.Reverse} {
		for _, renewed := range []string{one, hubName} {
			simulateFleet(t, func(f *fleet) {
				f.issue(one)
				end := f.issueShort(renewed)
				rt := f.member(f.startHub(wholeFleet), mode, one, noResume)
				rt.open(f.to)
				time.Sleep(shortLife * 2 / 3)
				f.issue(renewed)
				time.Sleep(time.Until(end) - 2*time.Second)
				visitor, served := rt.open(f.to)
				time.Sleep(shortLife)
				f.wantWorking(visitor, served)
			})
		}
	}
}

// eachKindOfLink runs test with the lines of a client, and whether its link should go away.
func eachKindOfLink(t *testing.T, test func(f *fleet, line string, away bool)) {
	for name, line := range map[string]string{"up": "", "away": "", "no resuming": noResume} {
		t.Run(name, func(t *testing.T) { simulateFleet(t, func(f *fleet) { test(f, line, name == "away") }) })
	}
}

// sendAway cuts s off, and waits until it has noticed.
func (f *fleet) sendAway(s testServer, rt route) {
	f.net.blackout(s.addr, true)
	s.awaitLine("link away")
	rt.client.awaitLine("link away")
}

// judged returns the application's connection at the end that judges name, and that end's log.
func judged(name string, s testServer, rt route, visitor, served net.Conn) (net.Conn, logs) {
	if name == hubName {
		return visitor, rt.client.logs
	}
	return served, s.logs
}

func TestALinkIsCutWhenItsCertificateEnds(t *testing.T) {
	for _, ending := range []string{one, hubName} {
		eachKindOfLink(t, func(f *fleet, line string, away bool) {
			f.issue(one)
			end := f.issueShort(ending)
			s := f.startHub(wholeFleet)
			rt := f.member(s, endpoint.Local, one, line)
			visitor, served := rt.open(f.to)
			if away {
				f.sendAway(s, rt)
			}
			conn, log := judged(ending, s, rt, visitor, served)
			if f.wantReset(conn); time.Since(end) < 0 || time.Since(end) > time.Second {
				f.Errorf("%s was cut %v after its end", ending, time.Since(end))
			}
			log.awaitLine("link down", ending, "expired at")
		})
	}
}

func TestStdioTellsOfAServerWhoseCertificateHasEnded(t *testing.T) {
	for _, line := range []string{"", noResume} {
		simulateFleet(t, func(f *fleet) {
			f.issue(one)
			f.issueShort(hubName)
			rt := f.member(f.startHub(wholeFleet), endpoint.Stdio, one, line)
			f.wantReset(rt.open(f.to))
			rt.client.awaitLine("exit", "was cut", "expired at")
		})
	}
}

func TestACRLCutsLiveConnections(t *testing.T) {
	for _, revoked := range []string{one, hubName} {
		eachKindOfLink(t, func(f *fleet, line string, away bool) {
			certs := map[string]*testca.Cert{one: f.issue(one), hubName: f.hub}
			f.write("crl.pem", f.ca.CRL())
			trust := set("ca", "ca.pem", "crl.pem")
			s := f.startHub(trust, wholeFleet)
			rt := f.member(s, endpoint.Local, one, trust, line)
			visitor, served := rt.open(f.to)
			f.write("crl.pem", f.ca.CRL(f.ca.Issue(two)))
			time.Sleep(pickUp)
			if f.wantWorking(visitor, served); away {
				f.sendAway(s, rt)
			}
			f.write("crl.pem", f.ca.CRL(certs[revoked]))
			conn, log := judged(revoked, s, rt, visitor, served)
			f.within(pickUp, "the cut", func() { f.wantReset(conn) })
			log.awaitLine("link down", "revoked")
		})
	}
}

func TestAServersReloadCutsWhatItNoLongerAllows(t *testing.T) {
	rest := section("rest", two, anywhere)
	for name, lines := range map[string][]string{
		"the section":     {rest},
		"the name":        {section("fleet", "t.fleet.test", anywhere), rest},
		"the rule":        {section("fleet", fleetPattern), rest},
		"an exception":    {wholeFleet, section("confined", one), rest},
		"its second name": {wholeFleet, section("confined", "one.other.test"), rest},
		"the root":        {set("ca", "new.pem"), wholeFleet},
		"a new CRL":       {set("ca", "both.pem", "crl.pem"), wholeFleet},
	} {
		t.Run(name, func(t *testing.T) {
			eachKindOfLink(t, func(f *fleet, line string, away bool) {
				next := testca.Root("Next CA")
				f.write("new.pem", next.PEM())
				f.write("both.pem", f.ca.PEM(), next.PEM())
				f.write("crl.pem", f.ca.CRL(f.issue(one, testca.Names("one.other.test"))))
				f.install(two, next.Issue(two))
				s := f.startHub(set("ca", "both.pem"), wholeFleet)
				keptVisitor, keptServed := f.member(s, endpoint.Local, two).open(f.to)
				rt := f.member(s, endpoint.Local, one, line)
				_, served := rt.open(f.to)
				if away {
					f.sendAway(s, rt)
				}
				f.reloadHub(s, withDefault(set("ca", "both.pem"), lines)...)
				f.within(time.Second, "the cut", func() { f.wantReset(served) })
				f.net.blackout(s.addr, false)
				f.wantWorking(keptVisitor, keptServed)
				f.wantReset(f.dial(rt.client.Addrs()[0]))
			})
		})
	}
}

func TestAClientsReloadCutsAServerThatItNoLongerAccepts(t *testing.T) {
	for _, change := range []string{set("server_name", "other.test"), set("ca", "other.pem")} {
		eachKindOfLink(t, func(f *fleet, line string, away bool) {
			f.issue(one)
			f.write("other.pem", testca.Root("Other CA").PEM())
			s := f.startHub(wholeFleet)
			rt := f.member(s, endpoint.Local, one, line)
			visitor, _ := rt.open(f.to)
			if away {
				f.sendAway(s, rt)
			}
			f.check(rt.client.Reload(f.localConfig(s, memberLines(one, line, change))))
			f.within(time.Second, "the cut", func() { f.wantReset(visitor) })
		})
	}
}

func TestLinksOutliveAMoveToOtherFilesAndFollowThose(t *testing.T) {
	simulateFleet(t, func(f *fleet) {
		f.issueShort(one)
		s := f.startHub(wholeFleet)
		rt := f.member(s, endpoint.Local, one)
		visitor, served := rt.open(f.to)

		renewed := f.install("renewed", f.ca.Issue(one))
		f.write("moved.pem", f.ca.PEM())
		trust := set("ca", "moved.pem")
		f.check(s.Reload(f.serverConfig(hubLines(trust, wholeFleet)[1:]...))) // which also gains a key file
		f.check(rt.client.Reload(f.localConfig(s, memberLines("renewed", trust))))
		f.write("ca.pem", testca.Root("Other CA").PEM())
		time.Sleep(2 * shortLife)
		f.net.cutLinks()
		f.wantWorking(visitor, served)

		f.write("moved.pem", f.ca.PEM(), f.ca.CRL(renewed))
		f.within(pickUp, "the cut", func() { f.wantReset(served) })
	})
}

func TestAHalfReplacedPairDoesNoHarmAndIsShown(t *testing.T) {
	simulateFleet(t, func(f *fleet) {
		f.issue(one)
		s := f.startHub(wholeFleet)
		next := f.ca.Issue(hubName, testca.Until(time.Now().Add(time.Hour)))
		f.write(hubName+".pem", next.PEM())
		f.check(os.Remove(filepath.Join(f.dir, hubName+".key")))
		time.Sleep(pickUp)
		f.member(s, endpoint.Local, one).open(f.to)
		s.awaitLine("the last good one stays", hubName+".key")
		f.wantText(s.Status().Summary(), "THE NEW cert IS NOT IN USE: ")

		f.install(hubName, next)
		time.Sleep(pickUp)
		if got := s.Status().Certificates[0]; got.Problem != "" || !got.Expires.Equal(next.X509.NotAfter) {
			t.Errorf("got %+v", got)
		}
	})
}

func TestAClientFindsARestartedServerThatHasANewKey(t *testing.T) {
	simulateFleet(t, func(f *fleet) {
		f.issue(one)
		s := f.startHub(wholeFleet)
		rt := f.member(s, endpoint.Local, one)
		rt.open(f.to)
		f.sendAway(s, rt)
		s.Shutdown()
		f.startHub(set("listen", s.addr), wholeFleet)
		f.net.silence()
		time.Sleep(15 * time.Second)
		rt.open(f.to)
	})
}
