package scenario

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/flow"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestDatagramsArriveWhole(t *testing.T) {
	for _, mode := range listeningModes {
		for version, resumeTimeout := range map[string]string{"1": "0s", "2": "1m"} {
			t.Run(mode.String()+" on version "+version, func(t *testing.T) {
				r, _ := onLoopback(t)
				rt := r.udpRoute(mode, r.server(r.peer("a", anywhereUDP)).addr, set("resume_timeout", resumeTimeout))
				a, b := rt.visitor("127.0.0.1"), rt.visitor("127.0.0.1")
				source := a.exchange(rt.target, nil)
				for i, size := range []int{1, 1472, 0, 1473, flow.MaxDatagram - len(rt.header)} {
					if a.exchange(rt.target, testnet.Data(byte(i), size)) != source || b.exchange(rt.target, ping) == source {
						t.Error("the target does not see one source for each visitor")
					}
				}
				// Only the target is heard.
				r.check(b.conn.Send(socket.Datagram{Data: []byte("forged"), Remote: source}))
				a.exchange(rt.target, ping)
			})
		}
	}
}

func TestWildcardForwardHasAFlowForEachAddress(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("it needs 127.0.0.2")
	}
	for _, mode := range []endpoint.Mode{endpoint.Local, endpoint.Reverse} {
		r, _ := onLoopback(t)
		target, visitor := r.udpApp("127.0.0.1"), r.udpApp("127.0.0.1")
		s := r.server(r.peer("a", set("allow", target.addr), set("allow_listen", "*:0/udp"), set("allow_from", "127.0.0.1")))
		port := r.client(s.addr, set(mode.String(), "*:0:"+target.addr.String()), set("allow_from", "127.0.0.1")).forwardAddr().Port
		sources := make(map[netip.AddrPort]bool)
		for _, ip := range []string{"127.0.0.1", "127.0.0.2", "127.0.0.1"} {
			visitor.to = netip.AddrPortFrom(netip.MustParseAddr(ip), port)
			sources[visitor.exchange(target, ping)] = true
		}
		if len(sources) != 2 {
			t.Errorf("%v: the target saw %v", mode, sources)
		}
	}
}

func TestFlowEndsWhenIdle(t *testing.T) {
	simulateModes(t, func(r *rig, _ *fakeNet, mode endpoint.Mode) {
		s := r.server(r.peer("a", anywhereUDP))
		rt := r.udpRoute(mode, s.addr)
		visitor := rt.visitor(visitorHost)
		source := visitor.exchange(rt.target, ping)
		for range 3 { // either direction keeps it alive
			time.Sleep(flow.IdleTimeout - time.Second)
			r.check(rt.target.conn.Send(socket.Datagram{Data: ping, Remote: source}))
			visitor.wantNext(ping)
		}
		time.Sleep(flow.IdleTimeout + time.Second)
		if len(s.lines("flow ", "end:idle"))+len(rt.lines("flow ", "end:idle")) == 0 {
			r.Error("neither end has logged the flow as idle")
		}
		if visitor.exchange(rt.target, ping) == source {
			r.Error("the flow is still there")
		}
	})
}

func TestIdlestFlowGivesWay(t *testing.T) {
	for _, limited := range []string{"server", "client"} {
		t.Run(limited, func(t *testing.T) {
			simulateModes(t, func(r *rig, network *fakeNet, mode endpoint.Mode) {
				limit := map[string]string{limited: "max_connections = 4"}
				rt := r.udpRoute(mode, r.server(r.peer("a", anywhereUDP, limit["server"])).addr, limit["client"])
				busy := rt.visitor(visitorHost)
				source := busy.exchange(rt.target, ping)
				const queries = 50
				for range queries {
					rt.visitor(visitorHost).exchange(rt.target, ping)
					if busy.exchange(rt.target, ping) != source {
						r.Fatal("the busy flow gave way")
					}
				}
				time.Sleep(time.Second)
				network.with(func() {
					if sockets := len(network.udp) - queries - 3; sockets > 4 { // less the applications' and the forward's
						r.Errorf("%d sockets are open towards the target", sockets)
					}
				})
			})
		})
	}
}

func TestConnectionsPushFlowsOut(t *testing.T) {
	for _, limited := range []string{"server", "client"} {
		simulate(t, func(r *rig, _ *fakeNet) {
			limit, to := map[string]string{limited: "max_connections = 1"}, r.target("127.0.0.1:0")
			s := r.server(r.peer("a", anywhereUDP, limit["server"]))
			rt := r.udpRoute(endpoint.Reverse, s.addr, limit["client"], set("local", "0:"+to.addr.String()))
			rt.at = netip.AddrPortFrom(rt.at.Addr(), rt.Addrs()[1].Port)
			visitor := rt.visitor(visitorHost)
			visitor.exchange(rt.target, ping)
			tcp, served := r.dial(rt.forwardAddr()), to.accept()

			// It is never the other way round.
			visitor.send(ping)
			rt.target.wantNothing()
			r.wantWorking(tcp, served)
			if len(s.lines("end:over_limit")) == 0 {
				r.Errorf("with the limit at the %s, the server has not logged it", limited)
			}
		})
	}
}

func TestOnlyAUDPRuleAllowsAFlow(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s := r.server(r.peer("a", set("allow", "*:*"), set("allow_listen", "*:*")))
		for _, mode := range []endpoint.Mode{endpoint.Local, endpoint.SOCKS} {
			rt := r.udpRoute(mode, s.addr)
			rt.visitor(visitorHost).send(ping)
			rt.target.wantNothing()
			rt.awaitLine("flow failed", "end:denied")
			s.awaitLine("--allow " + rt.target.addr.String())
		}
		r.client(s.addr, set("reverse", "53:127.0.0.1:53/udp")).awaitLine("refused", "127.0.0.1:53/udp")
		s.awaitLine("--allow-listen 127.0.0.1:53/udp")
	})
}

func TestUDPRuleAllowsNoConnection(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s, to := r.server(r.peer("a", set("allow", "*:*/udp"), set("allow_listen", "*:*/udp"))), r.target("127.0.0.1:0")
		r.route(endpoint.Local, s.addr, to.addr).wantFailure()
		to.wantNoVisitor()
		r.client(s.addr, set("reverse", "53:127.0.0.1:53")).awaitLine("refused", "does not allow")
	})
}

func TestSOCKSChecksEachDatagram(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		network.setName("dns.test", "::1", "127.0.0.1")
		other := r.udpApp("127.0.0.2")
		rt := r.udpRoute(endpoint.SOCKS, r.server(r.peer("a", set("allow", "127.0.0.1:*/udp", "[::1]:*/udp"))).addr)
		visitor := rt.visitor(visitorHost)

		rt.visitor("192.0.2.8").send(ping)
		for _, header := range [][]byte{
			nil,
			append([]byte{0, 0, 1}, rt.header[3:]...), // a fragment
			binary.BigEndian.AppendUint16([]byte("\x00\x00\x00\x01\x7f\x00\x00\x02"), other.addr.Port),
		} {
			visitor.header = header
			visitor.send(ping)
		}
		rt.target.wantNothing()
		other.wantNothing()
		if denied, bad := dropped(flow.Denied, rt.Metrics), dropped(flow.Malformed, rt.Metrics); denied != 1 || bad != 2 {
			r.Errorf("%d were counted as denied, and %d as malformed", denied, bad)
		}

		visitor.header = binary.BigEndian.AppendUint16([]byte("\x00\x00\x00\x03\x08dns.test"), rt.target.addr.Port)
		visitor.exchange(rt.target, ping)

		socket.Finish(rt.control)
		rt.awaitLine("flow ", "target:dns.test", "end:closed")
		visitor.send(ping)
		rt.target.wantNothing()
	})
}

func TestReloadCutsFlows(t *testing.T) {
	for name, reload := range map[string]func(*rig, testServer, udpRoute) error{
		"rule":    func(r *rig, s testServer, _ udpRoute) error { return s.Reload(r.serverConfig(r.peer("a", anywhere))) },
		"peer":    func(r *rig, s testServer, _ udpRoute) error { return s.Reload(r.serverConfig()) },
		"forward": func(r *rig, s testServer, rt udpRoute) error { return rt.Reload(r.clientConfig(s.addr)) },
	} {
		t.Run(name, func(t *testing.T) {
			simulateModes(t, func(r *rig, _ *fakeNet, mode endpoint.Mode) {
				s := r.server(r.peer("a", anywhereUDP))
				rt := r.udpRoute(mode, s.addr)
				visitor := rt.visitor(visitorHost)
				source := visitor.exchange(rt.target, ping)
				r.check(s.Reload(r.serverConfig(r.peer("a", anywhereUDP))))
				r.check(rt.Reload(r.clientConfig(s.addr, rt.forward)))
				if visitor.exchange(rt.target, ping) != source {
					r.Error("a reload that changed nothing cut the flow")
				}

				r.check(reload(r, s, rt))
				time.Sleep(time.Millisecond)
				visitor.send(ping)
				r.check(rt.target.conn.Send(socket.Datagram{Data: ping, Remote: source}))
				rt.target.wantNothing()
				visitor.wantNothing()
			})
		})
	}
}

func TestFlowsDoNotHoldUpADrain(t *testing.T) {
	for _, stopped := range []string{"server", "client"} {
		t.Run(stopped, func(t *testing.T) {
			simulateModes(t, func(r *rig, _ *fakeNet, mode endpoint.Mode) {
				s := r.server(set("drain_timeout", "1m"), r.peer("a", anywhereUDP))
				rt := r.udpRoute(mode, s.addr, set("drain_timeout", "1m"))
				rt.visitor(visitorHost).exchange(rt.target, ping)
				r.within(time.Second, "the drain", map[string]func(){"server": s.Shutdown, "client": rt.Shutdown}[stopped])
			})
		})
	}
}

func TestOutageLeavesNoBacklog(t *testing.T) {
	simulateModes(t, func(r *rig, network *fakeNet, mode endpoint.Mode) {
		s := r.server(r.peer("a", anywhereUDP))
		rt := r.udpRoute(mode, s.addr)
		visitor := rt.visitor(visitorHost)
		source := visitor.exchange(rt.target, ping)

		// The first seconds' datagrams enter the link's buffers, since nobody knows yet.
		network.silence(s.addr)
		network.freezeLinks()
		const seconds = 40
		for range seconds {
			visitor.send([]byte("stale"))
			rt.visitor(visitorHost).send([]byte("stale and first"))
			r.check(rt.target.conn.Send(socket.Datagram{Data: []byte("stale reply"), Remote: source}))
			time.Sleep(time.Second)
		}
		time.Sleep(2 * time.Second)
		network.silence()
		rt.forwardAddr()
		rt.target.wantNothing()
		visitor.wantNothing()
		if visitor.exchange(rt.target, ping) != source {
			r.Error("the flow did not survive")
		}
		if stale := dropped(flow.Stale, s.Metrics, rt.Metrics); stale != 3*seconds {
			r.Errorf("%d of %d datagrams were counted as stale", stale, 3*seconds)
		}
	})
}

func TestVisitorGetsANewFlowOnANewLink(t *testing.T) {
	simulateModes(t, func(r *rig, _ *fakeNet, mode endpoint.Mode) {
		s := r.server(r.peer("a", anywhereUDP))
		rt := r.udpRoute(mode, s.addr)
		visitor := rt.visitor(visitorHost)
		visitor.exchange(rt.target, ping)
		s.Shutdown()
		r.server(set("listen", s.addr), r.peer("a", anywhereUDP))
		time.Sleep(10 * time.Second)
		visitor.exchange(rt.target, ping)
	})
}

func TestPortRanges(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s := r.server(r.peer("a", anywhereUDP))
		first := r.udpApp("127.0.0.1")
		udp := []udpApp{first, r.udpApp("127.0.0.1"), r.udpApp("127.0.0.1")}
		ports := fmt.Sprintf(":127.0.0.1:%d-%d", first.addr.Port, udp[2].addr.Port)
		r.client(s.addr, set("local", "8000-8002"+ports, "8000-8002"+ports+"/udp"), set("reverse", "9000-9002"+ports, "9000-9002"+ports+"/udp")).forwardAddr()
		for i, app := range udp {
			tcp := r.target(app.addr.Bare())
			for _, low := range []int{8000, 9000} {
				at := fmt.Sprint("127.0.0.1:", low+i)
				r.wantWorking(r.dial(addr(at)), tcp.accept())
				visitor := r.udpApp(visitorHost)
				visitor.to = netip.MustParseAddrPort(at)
				visitor.exchange(app, ping)
			}
		}
	})
}

func TestRefusedRangeIsLoggedOnce(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s := r.server(r.peer("a", set("allow", "h:1")))
		r.client(s.addr, set("reverse", "1-300:h:1-300"))
		time.Sleep(time.Second)
		if lines := len(s.lines("reverse forward refused")); lines != 300 {
			r.Errorf("the server has logged %d lines", lines)
		}
	})
}

func encoded(m wire.Message) string {
	var b strings.Builder
	_ = wire.Write(&b, m) // it fails only for a long message
	return b.String()
}

func TestAnswersToOddUDPRequests(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		raw := r.rawLink(r.server(r.peer("a", set("allow", "*:*/udp", "/a"), set("allow_listen", "*:*/udp", "/a"))).addr)
		r.wantAnswers(raw.Session, map[string]wire.Status{
			encoded(wire.Message{Type: wire.ConnectUDP}):                              wire.Failed,
			encoded(wire.Message{Type: wire.ConnectUDP, Address: "/a"}):               wire.Failed,
			encoded(wire.Message{Type: wire.ListenUDP, Address: "/a", Listener: 1}):   wire.Failed,
			encoded(wire.Message{Type: wire.Connect, Address: "127.0.0.1:53/udp"}):    wire.Failed,
			encoded(wire.Message{Type: wire.ConnectUDP, Address: "127.0.0.1:53/udp"}): wire.Failed,
			encoded(wire.Message{Type: wire.IncomingUDP, Listener: 1}):                wire.Unsupported,
			encoded(wire.Message{Type: wire.ConnectUDP, Address: "127.0.0.1:53"}):     wire.OK,
			encoded(wire.Message{Type: wire.Clock}):                                   wire.OK,
		})
	})
	simulate(t, func(r *rig, _ *fakeNet) {
		ln := r.target("127.0.0.1:0")
		r.client(ln.addr, set("reverse", "1:127.0.0.1:53", "2:127.0.0.1:53/udp"))
		r.wantAnswers(r.rawServer(ln), map[string]wire.Status{
			encoded(wire.Message{Type: wire.IncomingUDP, Listener: 1}):            wire.Denied,
			encoded(wire.Message{Type: wire.Incoming, Listener: 2}):               wire.Denied,
			encoded(wire.Message{Type: wire.ConnectUDP, Address: "127.0.0.1:53"}): wire.Unsupported,
			encoded(wire.Message{Type: wire.IncomingUDP, Listener: 2}):            wire.OK,
			encoded(wire.Message{Type: wire.Clock}):                               wire.OK,
		})
	})
}

func TestStatusShowsFlows(t *testing.T) {
	simulateModes(t, func(r *rig, _ *fakeNet, mode endpoint.Mode) {
		s := r.server(r.peer("a", anywhereUDP))
		rt := r.udpRoute(mode, s.addr)
		rt.visitor(visitorHost).exchange(rt.target, ping)
		flows := func() (list []control.Connection) {
			time.Sleep(time.Second)
			return slices.DeleteFunc(append(s.Status().Connections, rt.Status().Connections...), func(c control.Connection) bool { return c.Network != control.UDP })
		}
		want := control.Bytes{Sent: int64(len(ping)), Received: int64(len(ping))}
		if got := flows(); len(got) != 2 || got[0].Bytes != want || got[1].Bytes != want || got[1].Target != rt.target.addr.Bare() {
			r.Errorf("the two ends show %+v", got)
		}
		time.Sleep(flow.IdleTimeout)
		if got := flows(); len(got) > 0 {
			r.Errorf("they still show %+v", got)
		}
	})
}

func TestSOCKSServesAnApplicationThatNamesItsTarget(t *testing.T) {
	r, _ := onLoopback(t)
	rt := r.udpRoute(endpoint.SOCKS, r.server(r.peer("a", anywhereUDP)).addr)
	_, rt.at = r.associateAs(rt.forwardAddr(), binary.BigEndian.AppendUint16([]byte{127, 0, 0, 1}, rt.target.addr.Port))
	rt.visitor("127.0.0.1").exchange(rt.target, ping)
}

func TestMulticastIsRefusedByName(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		raw := r.rawLink(r.server(r.peer("a", set("allow_listen", "*:*", "*:*/udp", "0.0.0.0/0:*/udp", "[::/0]:*/udp"))).addr)
		for _, group := range []string{"239.1.2.3:5001", "[::ffff:239.1.2.3]:5001", "[ff05::2]:5001"} {
			for _, kind := range []wire.Type{wire.Listen, wire.ListenUDP} {
				_, _, err := request.Send(r.Context(), raw, wire.Message{Type: kind, Address: group, Listener: 1})
				if err == nil || !strings.Contains(err.Error(), "multicast") {
					r.Errorf("type %d for %s: got %v", kind, group, err)
				}
			}
		}
	})
}
