package scenario

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestNewVisitorsLeaveADeadAddressOfAName(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		network.setName("tunnel.test", "10.0.0.1", "10.0.0.2")
		dead, to := r.server(set("listen", "10.0.0.1:7400"), r.peer("a", anywhere)), r.target("127.0.0.1:0")
		r.server(set("listen", "10.0.0.2:7400"), r.peer("a", anywhere))
		rt := r.route(endpoint.Local, addr("tunnel.test:7400"), to.addr)
		at := rt.client.forwardAddr()
		visitor, served := rt.open(to)
		network.blackout(dead.addr, true)
		r.within(awayAfter+2*time.Second, "a new visitor", func() { r.wantWorking(r.dial(at), to.accept()) })

		time.Sleep(10 * time.Minute)
		network.blackout(dead.addr, false)
		r.wantWorking(visitor, served)
	})
}

func TestLinkRemembersTheAddressThatWorked(t *testing.T) {
	for name, change := range map[string][]string{
		"the resolver is out": nil, "another address comes first": {"10.0.0.2", "10.0.0.1"}, "the name has left": {"10.0.0.2"},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(r *rig, network *fakeNet) {
				network.setName("tunnel.test", "10.0.0.1")
				s, to := r.server(set("listen", "10.0.0.1:7400"), set("rekey_interval", "1m"), r.peer("a", anywhere)), r.target("127.0.0.1:0")
				r.server(set("listen", "10.0.0.2:7400"), r.peer("a", anywhere))
				rt := r.route(endpoint.Local, addr("tunnel.test:7400"), to.addr)
				visitor, served := rt.open(to)
				network.setName("tunnel.test", change...)
				network.cutLinks()
				r.within(time.Second, "coming back", func() { r.wantWorking(visitor, served) })
				time.Sleep(150 * time.Second)
				if rekeyed, failed := len(s.lines("link rekeyed")), rt.client.lines("not rekeyed"); rekeyed != 2 || len(failed) > 0 {
					r.Errorf("%d changes of keys, and %q", rekeyed, failed)
				}
			})
		})
	}
}

func TestLinkFollowsANameThatHasMoved(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		network.setName("tunnel.test", "10.0.0.1")
		s, to := r.server(set("listen", "10.0.0.1:7400", "10.0.0.2:7400"), r.peer("a", anywhere)), r.target("127.0.0.1:0")
		visitor, served := r.route(endpoint.Local, addr("tunnel.test:7400"), to.addr).open(to)
		network.setName("tunnel.test", "10.0.0.2")
		network.blackout(s.addr, true)
		r.within(backWithin, "coming back", func() { r.wantWorking(visitor, served) })
	})
}

// stickyBalancer takes turns among servers, unless a request has the cookie that it sets.
// It returns the Cookie headers that it has seen.
func (r *rig) stickyBalancer(at string, servers ...endpoint.Addr) (cookies func() []string) {
	ln := testnet.Must(r.network.Listen(addr(at), socket.Plain))
	r.Cleanup(func() { ln.Close() })
	var mu sync.Mutex
	var seen []string
	name := fmt.Sprint("SRV", addr(at).Port)
	serve := func(client net.Conn) {
		defer client.Close()
		req, err := http.ReadRequest(bufio.NewReader(client))
		if err != nil {
			return
		}
		mu.Lock()
		chosen, setCookie := len(seen)%len(servers), ""
		seen = append(seen, req.Header.Get("Cookie"))
		mu.Unlock()
		if c, err := req.Cookie(name); err == nil {
			chosen = int(c.Value[0] - '0')
		} else {
			setCookie = fmt.Sprintf("Set-Cookie: %s=%d; path=/\r\n", name, chosen)
		}
		far, err := r.network.Dial(r.Context(), servers[chosen], socket.Plain)
		if err != nil {
			return
		}
		go func() { _ = req.Write(far); _, _ = io.Copy(far, client); far.Close() }()
		answer := bufio.NewReader(far)
		status, _ := answer.ReadString('\n')
		_, _ = io.Copy(client, io.MultiReader(strings.NewReader(status+setCookie), answer))
	}
	go socket.Accept(ln, func(client net.Conn) { go serve(client) }, func(error) {})
	return func() []string {
		mu.Lock()
		defer mu.Unlock()
		return seen
	}
}

func TestBalancersCookieGoesBackToItsURLAlone(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		var servers []endpoint.Addr
		for i := range 3 {
			servers = append(servers, r.server(set("listen", fmt.Sprintf("ws://127.0.0.1:8%d/t", i)), r.peer("a", anywhere)).addr)
		}
		first, second := r.stickyBalancer("127.0.0.1:7", servers...), r.stickyBalancer("127.0.0.1:8", servers[1])
		to := r.target("127.0.0.1:0")
		rt := r.route(endpoint.Local, servers[0], to.addr, set("server", "ws://127.0.0.1:7/t", "ws://127.0.0.1:8/t"),
			set("rekey_interval", "10s"), set("header", "Cookie: mine=1"))
		visitor, served := rt.open(to)
		time.Sleep(65 * time.Second)
		if rekeyed, last := len(rt.client.lines("link rekeyed")), first()[len(first())-1]; rekeyed != 6 || last != "mine=1; SRV7=0" {
			r.Errorf("%d changes of keys, the last with the cookies %q", rekeyed, last)
		}

		network.blackout(addr("127.0.0.1:7"), true)
		time.Sleep(time.Minute)
		network.blackout(addr("127.0.0.1:7"), false)
		r.wantWorking(visitor, served)
		if others := strings.Join(second(), " "); others == "" || strings.Contains(others, "SRV7") {
			r.Errorf("the other URL got the cookies %q", others)
		}
	})
}

// The gateway resets the client's side of the link, and the server sees only silence.
func TestPortalIsNoDeadServer(t *testing.T) {
	saying := func(text string) func(net.Conn) bool {
		return func(conn net.Conn) bool {
			_, _ = conn.Read(make([]byte, 4096))
			_, _ = io.WriteString(conn, text)
			return false
		}
	}
	const redirect = "HTTP/1.1 302 Found\r\nLocation: http://login.test/\r\n\r\n"
	for _, tt := range []struct{ name, listen, server, proxy, answer string }{
		{"a redirect", wsURL, "ws://%v/t", "", redirect},
		{"a page", wsURL, "ws://%v/t", "", "HTTP/1.1 200 OK\r\n\r\nLog in"},
		{"a request to log in", wsURL, "ws://%v/t", "", "HTTP/1.1 511 x\r\n\r\n"},
		{"HTTP in place of TLS", wssURL, "wss://%v/t", "", redirect},
		{"an alert of TLS", wssURL, "wss://%v/t", "", "\x15\x03\x03\x00\x02\x02\x28"},
		{"HTTP in place of keyaknet", "127.0.0.1:7400", "%v", "", redirect},
		{"a proxy's redirect", "127.0.0.1:7400", "127.0.0.1:7400", "http://%v", redirect},
		{"a proxy's ban", "127.0.0.1:7400", "127.0.0.1:7400", "http://%v", "HTTP/1.1 403 x\r\n\r\n"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			simulate(t, func(r *rig, network *fakeNet) {
				r.newCertificate("127.0.0.1")
				lines, clientLines := []string{set("listen", tt.listen)}, []string(nil)
				if tt.listen == wssURL {
					lines, clientLines = append(lines, serverTLS), []string{clientTLS}
				}
				s, to := r.server(append(lines, r.peer("a", anywhere))...), r.target("127.0.0.1:0")
				var pass func(net.Conn) bool
				if tt.proxy != "" {
					pass = func(conn net.Conn) bool { return !answering("200 OK")(conn) }
				}
				gateway := r.relay(s.addr, pass)
				clientLines = append(clientLines, set("server", strings.ReplaceAll(tt.server, "%v", gateway.addr.String())))
				if tt.proxy != "" {
					clientLines = append(clientLines, set("proxy", fmt.Sprintf(tt.proxy, gateway.addr)))
				}
				visitor, served := r.route(endpoint.Local, s.addr, to.addr, clientLines...).open(to)
				network.with(func() { network.links[1].Freeze(true) })
				gateway.restart("", saying(tt.answer))
				time.Sleep(time.Minute)
				gateway.restart("", pass)
				r.within(backWithin, "coming back", func() { r.wantWorking(visitor, served) })
			})
		})
	}
}

func TestAnotherServersRefusalEndsNoLink(t *testing.T) {
	for name, key := range map[string]string{"its own key": set("key", "other"), "the same key": ""} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(r *rig, network *fakeNet) {
				keys := set("server_key", r.key("server"), r.key("other"))
				s, stranger, to := r.server(r.peer("a", anywhere)), r.server(key), r.target("127.0.0.1:0")
				visitor, served := r.route(endpoint.Local, s.addr, to.addr, set("server", s.addr, stranger.addr), keys).open(to)
				network.blackout(s.addr, true)
				time.Sleep(time.Minute)
				network.blackout(s.addr, false)
				r.wantWorking(visitor, served)
			})
		})
	}
}

func TestLinkOutlivesItsServersChangeOfKey(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		keys := set("server_key", r.key("server"), r.key("new"))
		s, rt, to := r.simple(endpoint.Local, keys)
		visitor, served := rt.open(to)
		r.check(s.Reload(r.serverConfig(set("key", "new"), set("old_key", "server"), r.peer("a", anywhere))))
		network.cutLinks()
		r.wantWorking(visitor, served)

		r.check(s.Reload(r.serverConfig(set("key", "new"), r.peer("a", anywhere))))
		at := rt.client.forwardAddr()
		network.cutLinks()
		r.within(time.Second, "a new visitor", func() { r.wantWorking(r.dial(at), to.accept()) })
		r.within(resumeGrace+time.Second, "the reset", func() { r.wantReset(visitor) })
	})
}

func TestAbandonedRequestsDoNotRunLater(t *testing.T) {
	for _, mode := range []endpoint.Mode{endpoint.Local, endpoint.Reverse} {
		for _, size := range []int{100, 40 << 10, 150 << 10} {
			for name, leave := range map[string]func(net.Conn){"close": socket.Finish, "reset": func(conn net.Conn) { conn.Close() }} {
				t.Run(fmt.Sprint(mode, size, name), func(t *testing.T) {
					simulate(t, func(r *rig, network *fakeNet) {
						const limit = "max_connections = 21"
						s, to := r.server(r.peer("a", anywhere, limit)), r.target("127.0.0.1:0")
						at := r.route(mode, s.addr, to.addr, limit).client.forwardAddr()
						network.blackout(s.addr, true)
						time.Sleep(awayAfter)
						for range 20 {
							visitor := r.dial(at)
							r.check(testnet.Write(visitor, make([]byte, size)))
							time.AfterFunc(2*time.Second, func() { leave(visitor) })
						}
						time.Sleep(3*time.Second + connectTimeout)

						// Their places are free again, for those who stay.
						data, patient := testnet.Data(1, 100<<10), []net.Conn{r.dial(at), r.dial(at)}
						for _, visitor := range patient {
							r.check(testnet.Write(visitor, data))
						}
						time.Sleep(30 * time.Second)
						network.blackout(s.addr, false)
						for range patient {
							r.wantNext(to.accept(), data)
						}
						time.Sleep(time.Minute)
						to.wantNoVisitor()
					})
				})
			}
		}
	}
}

func TestSOCKSVisitorWhoLeavesFreesItsPlace(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		s, rt, _ := r.simple(endpoint.SOCKS)
		visitor := r.dial(rt.client.forwardAddr())
		network.blackout(s.addr, true)
		time.Sleep(awayAfter)
		r.check(testnet.Write(visitor, []byte("\x04\x01\x00\x01\x7f\x00\x00\x01\x00")))
		socket.Finish(visitor)
		r.within(connectTimeout+time.Second, "giving up", func() { rt.client.awaitLine("connection failed", "connect_timeout") })
	})
}

func TestVisitorWhoHasFinishedOutlastsAShortOutage(t *testing.T) {
	for _, mode := range []endpoint.Mode{endpoint.Local, endpoint.Reverse} {
		simulate(t, func(r *rig, network *fakeNet) {
			s, rt, to := r.simple(mode)
			at := rt.client.forwardAddr()
			network.blackout(s.addr, true)
			time.Sleep(awayAfter)
			r.check(sendAll(r.dial(at), []byte("question"))())
			time.Sleep(connectTimeout / 2)
			network.blackout(s.addr, false)
			testnet.WantData(r.T, to.accept(), []byte("question"), nil)
		})
	}
}

func TestLinksThatCarryNothingGetASuccessor(t *testing.T) {
	for _, upload := range []bool{false, true} {
		simulate(t, func(r *rig, network *fakeNet) {
			network.mtu = 1480
			s, rt, to := r.simple(endpoint.Local)
			at := rt.client.forwardAddr()
			receiver, sender := rt.open(to)
			if upload {
				receiver, sender = sender, receiver
			}
			r.check(testnet.Write(sender, make([]byte, 20_000)))
			time.Sleep(time.Second)
			receiver.Close()
			time.Sleep(2 * awayAfter)
			r.within(0, "a new visitor", func() { r.wantWorking(r.dial(at), to.accept()) })
			rt.client.awaitLine("link still away", "MTU")
			time.Sleep(resumeTimeout + time.Minute)
			if s.awaitLinks(1); len(s.lines("link rekeyed")) > 0 {
				r.Errorf("the server logged %q", s.lines("link rekeyed")[0])
			}
		})
	}
}

// The pool's dial and the link's own reach the server together when the path returns.
func TestSuccessorDisplacesNoLinkThatCanComeBack(t *testing.T) {
	for outage := 10 * time.Second; outage < 25*time.Second; outage += 1100 * time.Millisecond {
		simulate(t, func(r *rig, network *fakeNet) {
			network.path = testnet.Link{Delay: oneWay}
			s, to := r.server(r.peer("a", anywhere, "max_links = 1")), r.target("127.0.0.1:0")
			visitor, served := r.route(endpoint.Local, s.addr, to.addr).open(to)
			network.blackout(s.addr, true)
			time.Sleep(outage)
			network.blackout(s.addr, false)
			r.wantWorking(visitor, served)
			if time.Sleep(time.Minute); len(s.lines("link up")) != 1 {
				r.Errorf("after %v, the server logged %q", outage, s.lines("link up"))
			}
		})
	}
}

func TestRollingRestartLosesNoVisitor(t *testing.T) {
	for _, version := range []string{"", noResume} {
		simulate(t, func(r *rig, network *fakeNet) {
			network.path = testnet.Link{Delay: 5 * time.Millisecond}
			addrs, to := []string{"127.0.0.1:7", "127.0.0.1:8", "127.0.0.1:9"}, r.target("127.0.0.1:0")
			start := func(at string) testServer {
				return r.server(set("listen", at), set("drain_timeout", "1m"), version, r.peer("a", anywhere))
			}
			servers := []testServer{start(addrs[0]), start(addrs[1]), start(addrs[2])}
			at := r.route(endpoint.Local, servers[0].addr, to.addr, set("server", addrs...)).client.forwardAddr()
			const calls = 300
			var work sync.WaitGroup
			for i := range calls {
				work.Go(func() {
					time.Sleep(time.Duration(i) * 3 * time.Millisecond)
					visitor := testnet.Must(network.Dial(r.Context(), at, socket.Application))
					defer socket.Finish(visitor)
					_ = testnet.Write(visitor, []byte("?")) // the read fails too
					if got, err := io.ReadAll(visitor); string(got) != "?" || err != nil {
						r.Errorf("call %d got %q, %v", i, got, err)
					}
				})
				work.Go(func() {
					select {
					case served := <-to.conns:
						_, _ = io.CopyN(served, served, 1)
						socket.Finish(served)
					case <-time.After(patience):
					}
				})
			}
			for round := range 6 {
				time.Sleep(101 * time.Millisecond)
				servers[round%3].Shutdown()
				servers[round%3] = start(addrs[round%3])
			}
			work.Wait()
			to.wantNoVisitor()
		})
	}
}
