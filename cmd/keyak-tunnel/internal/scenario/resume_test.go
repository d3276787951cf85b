package scenario

import (
	"errors"
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// The documented defaults and times of keyak-tunnel/2.
const (
	resumeTimeout = 15 * time.Minute
	resumeGrace   = 5 * time.Second
	awayAfter     = 7 * time.Second // of silence, at the latest
	backWithin    = 8 * time.Second

	noResume = "resume_timeout = 0"
)

// total adds up the series of a metric.
func total(metric prometheus.Collector) (sum float64) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(metric)
	families, _ := registry.Gather() // it has nothing to conflict with
	for _, family := range families {
		for _, series := range family.GetMetric() {
			sum += series.GetGauge().GetValue() + series.GetCounter().GetValue()
		}
	}
	return sum
}

// unhurried lets conns wait for longer than the rig's patience.
func unhurried(conns ...net.Conn) {
	for _, conn := range conns {
		_ = conn.SetDeadline(time.Now().Add(time.Hour))
	}
}

func TestTransfersGoOnAfterAnOutage(t *testing.T) {
	up, down := testnet.Data(1, 3<<20), testnet.Data(2, 3<<20)
	for name, outage := range map[string]func(*fakeNet, endpoint.Addr){
		"cut":         func(n *fakeNet, _ endpoint.Addr) { n.cutLinks() },
		"new address": func(n *fakeNet, _ endpoint.Addr) { n.freezeLinks() },
		"blackout": func(n *fakeNet, server endpoint.Addr) {
			n.blackout(server, true)
			time.Sleep(resumeTimeout - time.Minute)
			n.blackout(server, false)
		},
	} {
		t.Run(name, func(t *testing.T) {
			eachMode(t, func(t *testing.T, mode endpoint.Mode) {
				simulate(t, func(r *rig, network *fakeNet) {
					s, rt, to := r.simple(mode)
					visitor, served := rt.open(to)
					unhurried(visitor, served)
					sentUp, sentDown := sendAll(visitor, up), sendAll(served, down)
					r.wantNext(visitor, down[:1000])
					outage(network, s.addr)
					r.within(backWithin, "the rest", func() {
						testnet.WantData(r.T, visitor, down[1000:], nil)
						testnet.WantData(r.T, served, up, nil)
					})
					r.check(errors.Join(sentUp(), sentDown()))
					s.awaitLine("end:closed")
					if n := len(s.lines("link up")); n != 1 {
						r.Errorf("%d links came up", n)
					}
				})
			})
		})
	}
}

func TestAbsencesAreLoggedAndCounted(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		s, rt, to := r.simple(endpoint.Local)
		c, m := rt.client, s.Metrics
		visitor, served := rt.open(to)
		network.blackout(s.addr, true)
		r.check(testnet.Write(served, make([]byte, 5000)))
		time.Sleep(time.Minute)
		if away := total(m.LinksAway); away != 1 || c.Ready() == nil {
			r.Errorf("%v links are away, and the client's readiness is %v", away, c.Ready())
		}
		network.blackout(s.addr, false)
		s.awaitLine("link back", "away:5", "resent:50")
		c.awaitLine("link back")
		if away, seconds, resent := total(m.LinksAway), total(m.AwaySeconds), total(m.ResentBytes); away != 0 || seconds < 50 || resent < 5000 {
			r.Errorf("%v links are away, after %v s and %v bytes sent again", away, seconds, resent)
		}

		network.blackout(s.addr, true)
		unhurried(visitor, served)
		r.within(resumeTimeout+awayAfter, "giving up", func() { r.wantReset(visitor, served) })
		for _, log := range []logs{s.logs, c.logs} {
			log.awaitLine("link away", "nothing came from the peer")
			log.awaitLine("link given up", "away:15m0s")
			log.awaitLine("end:link_lost")
		}
		if n := total(m.LinkEvents.WithLabelValues("a", "gave_up")); n != 1 {
			r.Errorf("%v links were given up", n)
		}
	})
}

func TestVisitorsWaitForALinkThatIsAway(t *testing.T) {
	for _, mode := range []endpoint.Mode{endpoint.Local, endpoint.Reverse} {
		simulate(t, func(r *rig, network *fakeNet) {
			s, rt, to := r.simple(mode)
			at := rt.client.forwardAddr()
			network.blackout(s.addr, true)
			unnoticed := r.dial(at)
			time.Sleep(awayAfter)
			noticed := r.dial(at)
			time.Sleep(10 * time.Minute)
			network.blackout(s.addr, false)
			unhurried(unnoticed, noticed)
			for range 2 {
				r.check(sendAll(to.accept(), []byte("served"))())
			}
			testnet.WantData(r.T, unnoticed, []byte("served"), nil)
			testnet.WantData(r.T, noticed, []byte("served"), nil)
		})
	}
}

func TestDeadPeerIsAResetAfterTheGrace(t *testing.T) {
	eachMode(t, func(t *testing.T, mode endpoint.Mode) {
		simulate(t, func(r *rig, network *fakeNet) {
			s, rt, to := r.simple(mode)
			visitor, served := rt.open(to)
			network.balance(s.addr, addr("127.0.0.1:9")) // where nobody listens
			network.cutLinks()
			r.within(resumeGrace+time.Second, "the reset", func() { r.wantReset(visitor, served) })
		})
	})
}

func TestEitherEndTurnsResumingOff(t *testing.T) {
	for _, lines := range [][2]string{{noResume, ""}, {"", noResume}} {
		simulate(t, func(r *rig, network *fakeNet) {
			s, to := r.server(lines[0], r.peer("a", anywhere)), r.target("127.0.0.1:0")
			visitor, served := r.route(endpoint.Local, s.addr, to.addr, lines[1]).open(to)
			s.awaitLine("link up", "keyak-tunnel/1")
			network.cutLinks()
			r.within(0, "the reset", func() { r.wantReset(visitor, served) })
		})
	}
}

func TestLinkThatIsAwayKeepsNoPlaceFromItsKey(t *testing.T) {
	for _, limit := range []string{"max_links = 1", "max_connections = 1", "max_listeners = 1"} {
		t.Run(limit, func(t *testing.T) {
			simulate(t, func(r *rig, network *fakeNet) {
				s := r.server(set("listen", "127.0.0.1:7", "127.0.0.1:8"), r.peer("a", anywhere, limit))
				to := r.target("127.0.0.1:0")
				r.route(endpoint.Reverse, s.addr, to.addr).open(to)
				network.blackout(s.addr, true)
				time.Sleep(awayAfter)
				r.within(time.Second, "starting again", func() { r.route(endpoint.Reverse, s.Addrs()[1].Addr, to.addr).open(to) })
			})
		})
	}
}

func TestVisitorsToAClientThatIsAwayDoNotEvictIt(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		s, to := r.server(r.peer("a", anywhere, "max_connections = 1")), r.target("127.0.0.1:0")
		rt := r.route(endpoint.Reverse, s.addr, to.addr)
		at := rt.client.forwardAddr()
		visitor, served := rt.open(to)
		network.blackout(s.addr, true)
		time.Sleep(awayAfter)
		r.wantReset(r.dial(at))
		network.blackout(s.addr, false)
		r.wantWorking(visitor, served)
	})
}

func TestStandbyServesWhileTheHolderIsAway(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		s, to := r.server(set("listen", "127.0.0.1:7", "127.0.0.1:8"), r.peer("a", anywhere)), r.target("127.0.0.1:1")
		standby := r.client(s.addr, set("reverse", "80:127.0.0.1:1"))
		port := standby.forwardAddr()
		holder := r.client(s.Addrs()[1].Addr, set("reverse", "80:127.0.0.1:2"))
		standby.awaitLine("taken the address over")
		time.Sleep(time.Second)

		network.silence(s.Addrs()[1].Addr)
		network.with(func() { network.links[1].Freeze(true) })
		waiting := r.dial(port)
		r.within(awayAfter, "handing over", func() { r.wantReset(waiting); standby.forwardAddr() })
		network.silence()
		holder.awaitLine("standing by")
		r.wantWorking(r.dial(port), to.accept())
	})
}

func TestStandbyThatIsAwayTakesNoAddress(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		s, to := r.server(r.peer("a", anywhere)), r.target("127.0.0.1:2")
		standby := r.client(s.addr, set("reverse", "80:127.0.0.1:1"))
		port := standby.forwardAddr()
		r.client(s.addr, set("reverse", "80:127.0.0.1:2"))
		standby.awaitLine("taken the address over")
		time.Sleep(time.Second)

		network.silence(s.addr)
		for i := range 2 {
			network.with(func() { network.links[i].Freeze(true) })
			time.Sleep(awayAfter)
		}
		waiting := r.dial(port)
		network.with(func() { network.links[1].Freeze(false) })
		r.wantWorking(waiting, to.accept())
	})
}

func TestVisitorDoesNotWaitForAClientThatWasReplacedBeforeItWasAway(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		s := r.server(set("listen", "127.0.0.1:7", "127.0.0.1:8"), r.peer("a", anywhere))
		forward := set("reverse", "80:127.0.0.1:1")
		port := r.client(s.addr, forward).forwardAddr()
		network.blackout(s.addr, true)
		waiting := r.dial(port)
		r.client(s.Addrs()[1].Addr, forward).forwardAddr()
		r.within(awayAfter, "the reset", func() { r.wantReset(waiting) })
	})
}

func TestReloadAndDrainReachALinkThatIsAway(t *testing.T) {
	for name, end := range map[string]func(*rig, testServer){
		"peer removed":   func(r *rig, s testServer) { r.check(s.Reload(r.serverConfig())) },
		"rule withdrawn": func(r *rig, s testServer) { r.check(s.Reload(r.serverConfig(r.peer("a")))) },
		"drain":          func(_ *rig, s testServer) { s.Shutdown() },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(r *rig, network *fakeNet) {
				s, to := r.server(set("drain_timeout", "1h"), r.peer("a", anywhere)), r.target("127.0.0.1:0")
				visitor, served := r.route(endpoint.Local, s.addr, to.addr).open(to)
				network.blackout(s.addr, true)
				time.Sleep(40 * time.Second)
				unhurried(visitor, served)
				r.within(0, "the target's reset", func() { end(r, s); r.wantReset(served) })
				network.blackout(s.addr, false)
				if name != "drain" { // refusals after a silence may be a captive portal's
					r.within(backWithin, "the visitor's reset", func() { r.wantReset(visitor) })
				}
			})
		})
	}
}

func TestStoppedClientLeavesNothingBehind(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		s, rt, to := r.simple(endpoint.Reverse)
		_, served := rt.open(to)
		r.within(0, "stopping", func() { rt.client.Shutdown(); r.wantReset(served) })
		time.Sleep(time.Millisecond)
		if n := total(s.Metrics.Links); n != 0 || len(s.lines("link away")) > 0 {
			r.Errorf("the server has %v links", n)
		}

		idle := r.client(s.addr, set("drain_timeout", "1h"), set("socks", 0))
		idle.forwardAddr()
		network.blackout(s.addr, true)
		time.Sleep(awayAfter)
		r.within(5*time.Second, "stopping while away", idle.Shutdown)
	})
}

func TestNewVisitorsDoNotWaitForALostLink(t *testing.T) {
	for _, found := range []bool{false, true} {
		simulate(t, func(r *rig, network *fakeNet) {
			front, to := addr("127.0.0.1:9"), r.target("127.0.0.1:0")
			one, two := r.server(r.peer("a", anywhere)), r.server(r.peer("a", anywhere))
			network.balance(front, one.addr)
			rt := r.route(endpoint.Local, front, to.addr)
			at := rt.client.forwardAddr()
			visitor, served := rt.open(to)

			network.balance(front, two.addr)
			network.cutLinks()
			r.within(200*time.Millisecond, "a new visitor", func() { r.wantWorking(r.dial(at), to.accept()) })
			if found {
				time.Sleep(3 * time.Second)
				network.balance(front, one.addr)
				r.wantWorking(visitor, served)
			} else {
				r.within(resumeGrace+time.Second, "the reset", func() { r.wantReset(visitor) })
			}
		})
	}
}

func TestFallbackServesWhileTheFirstServerIsSilent(t *testing.T) {
	for name, fallbacks := range map[string][]string{
		"the same key": {""}, "a key of its own": {set("key", "other")}, "no resuming": {noResume}, "many": make([]string, 8),
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(r *rig, network *fakeNet) {
				one, to := r.server(r.peer("a", anywhere)), r.target("127.0.0.1:0")
				servers, keys := []endpoint.Addr{one.addr}, set("server_key", r.key("server"), r.key("other"))
				for _, line := range fallbacks {
					servers = append(servers, r.server(line, r.peer("a", anywhere)).addr)
				}
				rt := r.route(endpoint.Local, one.addr, to.addr, set("server", servers...), keys)
				at := rt.client.forwardAddr()
				visitor, served := rt.open(to)
				network.blackout(one.addr, true)
				r.within(awayAfter+2*serverStagger, "a new visitor", func() { r.wantWorking(r.dial(at), to.accept()) })
				time.Sleep(3 * time.Minute)
				network.blackout(one.addr, false)
				r.within(backWithin, "resuming", func() { r.wantWorking(visitor, served) })
			})
		})
	}
}

func TestVisitorsWaitOnIfTheFallbackWouldNotServeThem(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		r.key("other")
		one, stranger := r.server(r.peer("a", anywhere)), r.server(set("key", "other"), r.peer("a", anywhere))
		to := r.target("127.0.0.1:0")
		at := r.route(endpoint.Local, one.addr, to.addr, set("server", one.addr, stranger.addr)).client.forwardAddr()
		network.blackout(one.addr, true)
		waiting := r.dial(at)
		time.Sleep(time.Minute)
		network.blackout(one.addr, false)
		r.wantWorking(waiting, to.accept())
	})
}

func TestLinkComesBackByAnotherAddressOfItsServer(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		s, to := r.server(set("listen", "127.0.0.1:7", "127.0.0.1:8"), r.peer("a", anywhere)), r.target("127.0.0.1:0")
		visitor, served := r.route(endpoint.Local, s.addr, to.addr, set("server", s.Addrs()...)).open(to)
		for range 2 {
			network.blackout(s.addr, true)
			r.within(backWithin, "resuming", func() { r.wantWorking(visitor, served) })
		}
	})
}

func TestRekeyingDisturbsNoConnection(t *testing.T) {
	eachMode(t, func(t *testing.T, mode endpoint.Mode) {
		simulate(t, func(r *rig, _ *fakeNet) {
			s, to := r.server(set("rekey_interval", "10s"), r.peer("a", anywhere)), r.target("127.0.0.1:0")
			visitor, served := r.route(mode, s.addr, to.addr).open(to)
			for range 35 {
				time.Sleep(time.Second)
				r.within(0, "a round trip", func() { r.wantWorking(visitor, served) })
			}
			if got := fmt.Sprint(len(s.lines("link rekeyed")), len(s.lines("link away"))); got != "3 0" {
				r.Errorf("the link was rekeyed and away %s times", got)
			}
		})
	})
}

func TestLinkThatCannotBeRekeyedStaysAndSaysSo(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s, rt, to := r.simple(endpoint.Local)
		visitor, served := rt.open(to)
		r.key("new")
		r.check(s.Reload(r.serverConfig(set("key", "new"), r.peer("a", anywhere))))
		time.Sleep(time.Hour)
		rt.client.awaitLine("link not rekeyed")
		r.wantWorking(visitor, served)
	})
}
