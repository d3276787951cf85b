package scenario

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func only[T any](r *rig, list []T) T {
	r.Helper()
	if len(list) != 1 {
		r.Fatalf("got %+v, want one", list)
	}
	return list[0]
}

func TestStatusAndMetricsCountWhileAConnectionIsOpen(t *testing.T) {
	const up, down = 3 << 20, 1000
	for _, mode := range []endpoint.Mode{endpoint.Local, endpoint.Reverse, endpoint.SOCKS} {
		simulate(t, func(r *rig, _ *fakeNet) {
			s, rt, to := r.simple(mode)
			visitor, served := rt.open(to)
			greeting := int64(len("hello"))
			data := testnet.Data(1, up)
			sent := testnet.Async(func() error { return errors.Join(testnet.Write(visitor, data), testnet.Write(served, data[:down])) })
			r.wantNext(served, data)
			r.wantNext(visitor, data[:down])
			r.check(sent())
			time.Sleep(10 * time.Second)

			near, far := rt.client.Status(), s.Status()
			if mode == endpoint.Reverse {
				near, far = far, near
			}
			want := control.Bytes{Sent: up + greeting, Received: down + greeting}
			if c := only(r, near.Connections); c.Bytes != want || c.Age < 10 || c.Mode != mode.String() || c.Listen == "" {
				t.Errorf("%v: the visitor's end has %+v", mode, c)
			}
			if c := only(r, far.Connections); c.Sent != want.Received || c.Received != want.Sent || c.Target != to.addr.String() {
				t.Errorf("%v: the target's end has %+v", mode, c)
			}
			wantMetered := func(when string) {
				s.Metrics.Refresh()
				rt.client.Metrics.Refresh()
				if a, b, sum := total(s.Metrics.Bytes), total(rt.client.Metrics.Bytes), float64(want.Sent+want.Received); a != sum || b != sum {
					t.Errorf("%v, %s: the metrics have %v and %v bytes, want %v", mode, when, a, b, sum)
				}
			}
			wantMetered("open")
			wantMetered("asked again")
			r.check(errors.Join(sendAll(visitor, nil)(), sendAll(served, nil)()))
			synctest.Wait()
			wantMetered("closed")
			if n := len(s.Status().Connections) + len(rt.client.Status().Connections); n != 0 {
				t.Errorf("%v: %d connections are still listed", mode, n)
			}
		})
	}
}

func TestStatusListsConnectionsInWhateverOrderTheyEnd(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s, rt, to := r.simple(endpoint.Local)
		var closers []func() error
		for range 5 {
			visitor, _ := rt.open(to)
			closers = append(closers, visitor.Close)
		}
		for i, at := range []int{2, 4, 0, 1, 3} {
			r.check(closers[at]())
			r.await(fmt.Sprint(4-i, " connections"), func() bool { return len(s.Status().Connections) == 4-i })
		}
	})
}

func TestStatusListsFlowsAndDropEndsThem(t *testing.T) {
	simulateModes(t, func(r *rig, _ *fakeNet, mode endpoint.Mode) {
		s := r.server(r.peer("a", anywhereUDP))
		rt := r.udpRoute(mode, s.addr)
		rt.visitor(visitorHost).exchange(rt.target, ping)
		synctest.Wait()
		want := control.Bytes{Sent: int64(len(ping)), Received: int64(len(ping))}
		flows := func(status *control.Status) []control.Connection { // without a SOCKS association
			return slices.DeleteFunc(status.Connections, func(c control.Connection) bool { return c.Peer == "" })
		}
		for _, status := range []*control.Status{s.Status(), rt.Status()} {
			if c := only(r, flows(status)); c.Network != control.UDP || c.Bytes != want || strings.Contains(c.Listen+c.Target, "udp") {
				r.Errorf("the %s has %+v", status.Role, c)
			}
		}
		if f := only(r, rt.Status().Forwards); (f.Network == control.UDP) == (mode == endpoint.SOCKS) || !f.Open {
			r.Errorf("got %+v", f)
		}
		testnet.Must(s.Drop("a"))
		synctest.Wait()
		if left := slices.Concat(flows(s.Status()), flows(rt.Status())); len(left) > 0 {
			r.Errorf("after the drop: %+v", left)
		}
	})
}

func TestStatusFollowsLinks(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		s, rt, to := r.simple(endpoint.Reverse, set("links", 2))
		rt.open(to)
		want := func(state, name string) {
			t.Helper()
			time.Sleep(2 * backWithin)
			server, client := s.Status(), rt.client.Status()
			links := slices.Concat(server.Links, client.Links)
			if len(links) != 4 || slices.ContainsFunc(links, func(l control.Link) bool {
				return l.State != state || (l.Away > 0) != (state == control.LinkAway) || l.Carrier != "tcp" ||
					l.Protocol != "keyak-tunnel/2" || l.Age < 10 || l.Sent == 0 || l.Received == 0
			}) || client.Ready != (state == control.LinkUp) {
				t.Fatalf("want all %s, got %+v; the client: %s", state, links, client.Problem)
			}
			for _, got := range []string{only(r, server.Peers).Name, server.Links[0].Peer, server.Forwards[0].Peer, only(r, server.Connections).Peer} {
				if got != name {
					t.Errorf("got the name %s, want %s", got, name)
				}
			}
			if got, want := only(r, client.Peers), (control.Peer{Name: s.addr.String(), Key: server.Key}); got != want {
				t.Errorf("got %v, want %v", got, want)
			}
		}
		want(control.LinkUp, "a")
		network.blackout(s.addr, true)
		want(control.LinkAway, "a")
		network.blackout(s.addr, false)
		r.check(s.Reload(r.serverConfig(strings.Replace(r.peer("a", anywhere), set("name", "a"), set("name", "renamed"), 1))))
		want(control.LinkUp, "renamed")
	})
}

func TestStatusSaysWhyAForwardIsNotOpen(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		c := r.client(r.server(r.peer("a")).addr, set("reverse", "80:db:80"))
		time.Sleep(time.Second)
		if f := only(r, c.Status().Forwards); f.Open || f.Problem != "the server does not allow listening on 127.0.0.1:80" {
			t.Errorf("got %+v", f)
		}
	})
}

func TestDropEndsOnePeerForGood(t *testing.T) {
	for _, tt := range []struct {
		name, clientLine string
		away, atClient   bool
	}{
		{name: "up"}, {name: "away", away: true}, {name: "version 1", clientLine: noResume},
		{name: "at the client", atClient: true}, {name: "away, at the client", away: true, atClient: true},
	} {
		t.Run(tt.name, func(t *testing.T) {
			simulate(t, func(r *rig, network *fakeNet) {
				s, to := r.server(r.peer("a", anywhere), r.peer("b", anywhere)), r.target("127.0.0.1:0")
				rt, other := r.route(endpoint.Reverse, s.addr, to.addr, tt.clientLine), r.route(endpoint.Local, s.addr, to.addr, set("key", "b"))
				atServer, atClient := rt.open(to)
				bystander, itsTarget := other.open(to)
				unhurried(atServer, atClient, bystander, itsTarget)
				if tt.away {
					network.blackout(s.addr, true)
					time.Sleep(awayAfter)
				}

				drop, status, peer, near, far := s.Drop, s.Status, "a", atServer, atClient
				if tt.atClient {
					drop, status, peer, near, far = rt.client.Drop, rt.client.Status, s.addr.String(), atClient, atServer
				}
				if _, err := drop("nobody"); !errors.Is(err, control.ErrUnknownPeer) {
					t.Errorf("got %v", err)
				}
				r.within(time.Second, "the drop", func() {
					if n, err := drop(peer); n != 1 || err != nil {
						t.Fatalf("got %d, %v", n, err)
					}
					r.wantReset(near)
				})
				if links := status().Links; slices.ContainsFunc(links, func(l control.Link) bool { return l.Peer == peer && l.Age > 1 }) {
					t.Errorf("still listed: %+v", links)
				}

				limit := time.Second
				if tt.away {
					network.blackout(s.addr, false)
					if limit = backWithin + resumeGrace; tt.atClient {
						limit = resumeTimeout // nobody is left to tell the server
					}
				}
				r.within(limit, "the reset at the other end", func() { r.wantReset(far) })
				r.wantWorking(bystander, itsTarget)
				r.await("the peer to come back", func() bool { return rt.client.Ready() == nil })
			})
		})
	}
}

func TestStatusKeepsConnectionsWithTheirPeerWhenNamesMove(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		unnamed := func(key string) string { return "[[peer]]\n" + set("key", r.key(key)) + "\n" + anywhereUDP }
		s, to := r.server(unnamed("gone"), unnamed("a"), unnamed("b")), r.target("127.0.0.1:0")
		for _, mode := range []endpoint.Mode{endpoint.Local, endpoint.Reverse} {
			r.route(mode, s.addr, to.addr).open(to)
			rt := r.udpRoute(mode, s.addr)
			rt.visitor(visitorHost).exchange(rt.target, ping)
		}
		r.check(s.Reload(r.serverConfig(unnamed("a"), unnamed("b")))) // peer2 was a, and is now b
		synctest.Wait()
		conns := s.Status().Connections
		if len(conns) != 4 || slices.ContainsFunc(conns, func(c control.Connection) bool { return c.Peer != "peer1" }) {
			r.Errorf("want four of peer1, got %+v", conns)
		}
	})
}

func TestNoPatternAllowsTheControlSocket(t *testing.T) {
	testnet.NeedUnixSockets(t)
	r, _ := onLoopback(t)
	path := func(name string) string { return filepath.Join(r.dir, name) }
	guarded, app := r.target(path("control")), r.target(path("app"))
	r.check(os.Symlink(path("control"), path("alias")))
	lines := func(rules ...string) []string {
		return []string{set("control", "control"), r.peer("a", set("allow", rules...))}
	}
	s := r.server(lines(path("*"), path("control"))...)
	r.route(endpoint.Local, s.addr, app.addr).open(app)
	rt := r.route(endpoint.Local, s.addr, guarded.addr)
	visitor, _ := rt.open(guarded)

	r.check(s.Reload(r.serverConfig(lines(path("*"))...)))
	_ = visitor.SetDeadline(time.Now().Add(5 * time.Second))
	r.wantReset(visitor)
	for _, name := range []string{"control", "alias"} {
		r.route(endpoint.Local, s.addr, addr(path(name))).wantFailure()
		s.awaitLine("end:denied", "--allow "+path(name))
	}
	guarded.wantNoVisitor()
}
