package scenario

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/client"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// The documented defaults and times.
const (
	linkTimeout    = 30 * time.Second
	connectTimeout = 10 * time.Second
	longestPause   = 5 * time.Second
	serverStagger  = time.Second
	addressStagger = 250 * time.Millisecond
	throttleBurst  = 10
	throttleEvery  = 5 * time.Second
)

func TestClientStartsBeforeItsServer(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		at, to := addr("127.0.0.1:7400"), r.target("127.0.0.1:1")
		c := r.client(at, set("local", "11:127.0.0.1:1"), set("reverse", "12:127.0.0.1:1"))
		arrive := func() (visitors []net.Conn) {
			for range 50 {
				visitors = append(visitors, r.dial(addr("127.0.0.1:11")))
			}
			return visitors
		}
		r.within(connectTimeout, "failing the early visitors", func() { r.wantReset(arrive()...) })
		time.Sleep(8 * time.Second)
		late := arrive()
		time.Sleep(2 * time.Second)
		if tries, lines := network.timesDialled(at), len(c.lines("no link; retrying")); tries > 16 || lines != 1 {
			r.Errorf("%d attempts and %d warnings in 20 s", tries, lines)
		}

		r.server(set("listen", at), r.peer("a", anywhere))
		for range late {
			r.check(sendAll(to.accept(), []byte("served"))())
		}
		for _, visitor := range late {
			testnet.WantData(r.T, visitor, []byte("served"), nil)
		}
		c.forwardAddr()
		r.wantWorking(r.dial(addr("127.0.0.1:12")), to.accept())
	})
}

func TestSilentLinkIsNoticedAndServiceResumes(t *testing.T) {
	eachMode(t, func(t *testing.T, mode endpoint.Mode) {
		simulate(t, func(r *rig, network *fakeNet) {
			s, rt, to := r.simple(mode, noResume)
			visitor, served := rt.open(to)
			network.silence(s.addr)
			network.freezeLinks()
			r.within(linkTimeout, "noticing", func() { r.wantReset(visitor, served) })
			s.awaitLine("link down", "nothing came from the peer")
			rt.client.awaitLine("nothing came from the peer")

			time.Sleep(time.Minute)
			network.silence()
			r.within(connectTimeout+longestPause+time.Second, "resuming", func() { rt.open(to) })
		})
	})
}

func TestVisitorOnADyingLinkIsServedByTheNext(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		_, rt, to := r.simple(endpoint.Local, noResume)
		rt.client.forwardAddr()
		network.freezeLinks()
		rt.open(to)
	})
}

func TestSameKeyGetsItsPortBackAndNoOtherKeyDoes(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		s := r.server(r.peer("a", anywhere, "max_listeners = 1"), r.peer("b", anywhere))
		old, returned, other := r.target("127.0.0.1:1"), r.target("127.0.0.1:2"), r.target("127.0.0.1:3")
		port := r.client(s.addr, set("reverse", "80:127.0.0.1:1")).forwardAddr()
		rival := r.client(s.addr, set("key", "b"), set("reverse", "80:127.0.0.1:3"))
		rival.awaitLine("127.0.0.1:80 is in use at the server")
		r.wantWorking(r.dial(port), old.accept())

		network.with(func() { network.links[0].Freeze(true) })
		r.within(time.Second, "getting the port back", func() { r.client(s.addr, set("reverse", "80:127.0.0.1:2")).forwardAddr() })
		r.wantWorking(r.dial(port), returned.accept())
		other.wantNoVisitor()
	})
}

func TestTwoLiveClientsWithOneKeyDoNotFight(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s, to := r.server(r.peer("a", anywhere)), r.target("127.0.0.1:1")
		standby := r.client(s.addr, set("reverse", "80:127.0.0.1:1"))
		standby.forwardAddr()
		holder := r.client(s.addr, set("reverse", "80:127.0.0.1:2"))
		standby.awaitLine("taken the address over")
		time.Sleep(5 * time.Minute)
		if n := len(s.lines("reverse forward open")); n != 2 {
			r.Errorf("the port was opened %d times, want 2", n)
		}
		holder.Shutdown()
		r.wantWorking(r.dial(standby.forwardAddr()), to.accept())
	})
}

func TestChosenPortSurvivesAReconnect(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		_, rt, to := r.simple(endpoint.Reverse, noResume)
		port := rt.client.forwardAddr()
		network.freezeLinks()
		time.Sleep(linkTimeout + time.Second)
		r.wantWorking(r.dial(port), to.accept())
	})
}

func TestFailover(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		silent, closed := addr("127.0.0.1:7"), addr("127.0.0.1:8")
		network.silence(silent)
		stranger, first, second := r.server(), r.server(r.peer("a", anywhere)), r.server(r.peer("a", anywhere))
		to := r.target("127.0.0.1:1")
		servers := set("server", silent, closed, stranger.addr, first.addr, second.addr)
		for _, mode := range allModes {
			r.within(serverStagger+time.Second/10, "finding a server", func() { r.route(mode, silent, to.addr, servers).open(to) })
		}
		if len(second.lines("link up")) > 0 {
			r.Error("the fallback was used too soon")
		}
		rt := r.route(endpoint.Reverse, silent, to.addr, servers)
		rt.open(to)
		first.Shutdown()
		second.awaitLine("reverse forward open")
		time.Sleep(time.Second)
		rt.open(to)
	})
}

func TestEachDialResolvesAfresh(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		var rt route
		for i, ip := range []string{"10.0.0.1", "10.0.0.2"} {
			network.setName("tunnel.test", ip)
			s := r.server(set("listen", ip+":7400"), r.peer("a", set("allow", "db.test:1")))
			if i == 0 {
				rt = r.route(endpoint.Local, addr("tunnel.test:7400"), addr("db.test:1"))
			}
			for _, ip := range []string{ip + "1", ip + "2"} {
				network.setName("db.test", ip)
				rt.open(r.target(ip + ":1"))
			}
			s.Shutdown()
		}
	})
}

func TestOutboundProxyGetsTheServersName(t *testing.T) {
	for scheme, script := range map[string]func(*rig, net.Conn){
		"http": func(r *rig, conn net.Conn) {
			req, err := http.ReadRequest(bufio.NewReader(conn))
			if err != nil || req.Method != http.MethodConnect || req.Host != "hidden.test:7400" {
				r.Fatalf("the proxy got %+v, %v", req, err)
			}
			_, _ = fmt.Fprint(conn, "HTTP/1.1 200 OK\r\n\r\n")
		},
		"socks5": func(r *rig, conn net.Conn) {
			r.wantNext(conn, []byte("\x05\x01\x00"))
			_, _ = fmt.Fprint(conn, "\x05\x00")
			r.wantNext(conn, []byte("\x05\x01\x00\x03\x0bhidden.test\x1c\xe8"))
			_, _ = fmt.Fprint(conn, "\x05\x00\x00\x01\x00\x00\x00\x00\x00\x00")
		},
	} {
		simulate(t, func(r *rig, network *fakeNet) {
			s, proxy, to := r.server(r.peer("a", anywhere)), r.target("127.0.0.1:0"), r.target("127.0.0.1:0")
			rt := r.route(endpoint.Local, addr("hidden.test:7400"), to.addr, set("proxy", scheme+"://"+proxy.addr.String()))
			front := proxy.accept()
			script(r, front)
			back := r.dial(s.addr)
			go func() { _, _ = io.Copy(front, back) }()
			go func() { _, _ = io.Copy(back, front) }()
			rt.open(to)
			if len(network.lookups) > 0 {
				r.Errorf("the client looked up %v", network.lookups)
			}
		})
	}
}

func TestStdioWithoutAServerFailsPromptly(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		network.silence(addr("127.0.0.1:2"))
		for at, limit := range map[string]time.Duration{"127.0.0.1:1": 0, "127.0.0.1:2": connectTimeout} {
			r.within(limit, "giving up", func() {
				err := client.Stdio(r.Context(), r.clientConfig(addr(at)), network, unlogged(), addr("db.test:1"), strings.NewReader(""), nil)
				if link, ok := errors.AsType[*client.LinkError](err); !ok || link.Keys() {
					r.Errorf("got %v", err)
				}
			})
		}
	})
}

func TestShutdownIsPromptWithNothingOpen(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		drain, forwards := set("drain_timeout", "1h"), set("reverse", "0:127.0.0.1:1")
		s := r.server(drain, r.peer("a", anywhere))
		idle := r.client(s.addr, drain, forwards, set("socks", "1080"))
		idle.forwardAddr()
		r.dial(addr("127.0.0.1:1080")) // says nothing
		r.within(0, "stopping an idle client", idle.Shutdown)

		left := r.client(s.addr, drain, forwards, set("local", "11:127.0.0.1:1"))
		left.forwardAddr()
		r.dial(s.addr) // never shakes hands
		r.within(0, "stopping an idle server", s.Shutdown)
		left.awaitLine("link closed")

		network.silence(s.addr)
		time.Sleep(time.Second)
		waiting := r.dial(addr("127.0.0.1:11"))
		r.within(0, "stopping a client that is reconnecting", left.Shutdown)
		r.wantReset(waiting)
	})
}

func TestShutdownLetsTransfersFinishWithinTheLimit(t *testing.T) {
	const limit = 20 * time.Second
	for _, mode := range []endpoint.Mode{endpoint.Local, endpoint.Reverse} {
		for _, stopServer := range []bool{false, true} {
			simulate(t, func(r *rig, _ *fakeNet) {
				drain, to := set("drain_timeout", limit), r.target("127.0.0.1:0")
				s := r.server(drain, r.peer("a", anywhere))
				rt := r.route(mode, s.addr, to.addr, drain)
				forwardAddr := rt.client.forwardAddr()
				visitor, served := rt.open(to)
				endless, servedEndless := rt.open(to)

				began, stop, ready, log := time.Now(), rt.client.Shutdown, rt.client.Ready, rt.client.logs
				if stopServer {
					stop, ready, log = s.Shutdown, s.Ready, s.logs
				}
				stopped := testnet.Async(func() error { stop(); return nil })
				time.Sleep(time.Second)
				if late, err := r.Dial("", forwardAddr.String()); err == nil {
					r.wantReset(late)
				}
				if to.wantNoVisitor(); ready() == nil {
					r.Error("it is ready while it drains")
				}

				data := testnet.Data(1, 1<<20)
				sent := sendAll(served, data)
				testnet.WantData(r.T, visitor, data, nil)
				r.check(errors.Join(sent(), socket.CloseWrite(visitor)))
				r.wantWorking(endless, servedEndless)
				r.wantReset(endless, servedEndless)
				if r.check(stopped()); time.Since(began) != limit {
					r.Errorf("the drain took %v, want %v", time.Since(began), limit)
				}
				log.awaitLine("end:cut", "drain_timeout")
			})
		}
	}
}

func TestClientMovesOnWhileItsServerDrains(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		to := r.target("127.0.0.1:0")
		first, second := r.server(set("drain_timeout", "1h"), r.peer("a", anywhere)), r.server(r.peer("a", anywhere))
		rt := r.route(endpoint.Local, first.addr, to.addr, set("server", first.addr, second.addr))
		visitor, served := rt.open(to)
		stopped := testnet.Async(func() error { first.Shutdown(); return nil })
		second.awaitLine("link up")
		rt.open(to)
		r.wantWorking(visitor, served)
		r.check(errors.Join(socket.CloseWrite(visitor), socket.CloseWrite(served)))
		r.within(0, "the rest of the drain", func() { r.check(stopped()) })
		first.awaitLine("end:closed")
	})
}
