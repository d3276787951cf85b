package scenario

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestRejectedProxyPasswordWaitsForMinutesOrAReload(t *testing.T) {
	for scheme, reject := range map[string]func(*rig, net.Conn){
		"http": func(_ *rig, conn net.Conn) {
			testnet.Must(http.ReadRequest(bufio.NewReader(conn)))
			_, _ = fmt.Fprint(conn, "HTTP/1.1 407 No\r\nProxy-Authenticate: Basic realm=\"x\"\r\n\r\n")
		},
		"socks5": func(r *rig, conn net.Conn) {
			r.wantNext(conn, []byte("\x05\x02\x00\x02"))
			_, _ = fmt.Fprint(conn, "\x05\x02")
			r.wantNext(conn, []byte("\x01\x02me\x03bad"))
			_, _ = fmt.Fprint(conn, "\x01\x01")
		},
	} {
		simulate(t, func(r *rig, network *fakeNet) {
			proxy := r.target("127.0.0.1:0")
			lines := []string{set("server", "a.test:1", "b.test:1"), set("proxy", scheme+"://me:bad@"+proxy.addr.String())}
			c := r.client(endpoint.Addr{}, lines...)
			wantTries := func(want int) {
				reject(r, proxy.accept())
				time.Sleep(5*time.Minute - time.Second)
				if got := network.timesDialled(proxy.addr); got != want {
					r.Errorf("%s: the password was sent %d times, want %d", scheme, got, want)
				}
			}
			wantTries(1)
			c.awaitLine("no link", "user and password were rejected")
			wantTries(2)
			r.check(c.Reload(r.clientConfig(endpoint.Addr{}, lines...)))
			r.within(0, "the try after a reload", func() { proxy.accept() })
		})
	}
}

func TestRefusedClientSaysWhyItIsNotReady(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		c := r.client(r.server().addr)
		c.awaitLine("no link")
		if err := c.Ready(); !strings.Contains(fmt.Sprint(err), "refused") {
			r.Errorf("got %v", err)
		}
	})
}

func TestSOCKSVersionsAreServedAndToldOfTheLimit(t *testing.T) {
	const zeros = "\x00\x00\x00\x00\x00\x00"
	for _, tt := range []struct{ request, granted, refused string }{
		{"\x04\x01\x00\x01\x7f\x00\x00\x01me\x00", "\x00\x5a" + zeros, "\x00\x5b" + zeros},
		{"\x04\x01\x00\x01\x00\x00\x00\x01\x00db.test\x00", "\x00\x5a" + zeros, "\x00\x5b" + zeros},
		{"\x05\x01\x00\x05\x01\x00\x01\x7f\x00\x00\x01\x00\x01", "\x05\x00\x05\x00\x00\x01" + zeros, "\x05\x00\x05\x01\x00\x01" + zeros},
	} {
		simulate(t, func(r *rig, network *fakeNet) {
			network.setName("db.test", "127.0.0.1")
			s, to := r.server(r.peer("a", anywhere)), r.target("127.0.0.1:1")
			at := r.client(s.addr, set("socks", "0"), "max_connections = 1").forwardAddr()
			ask := func() net.Conn {
				conn := r.dial(at)
				r.check(testnet.Write(conn, []byte(tt.request)))
				return conn
			}
			visitor := ask()
			r.wantNext(visitor, []byte(tt.granted))
			served := to.accept()
			r.wantWorking(visitor, served)
			testnet.WantData(r.T, ask(), []byte(tt.refused), nil)

			// One that waits to be refused takes nobody's place.
			r.dial(at)
			time.Sleep(time.Millisecond)
			visitor.Close()
			r.wantReset(served)
			time.Sleep(time.Second)
			r.wantNext(ask(), []byte(tt.granted))
		})
	}
}

func TestBalancersHealthCheckIsNoFailedHandshake(t *testing.T) {
	const local = "\r\n\r\n\x00\r\nQUIT\n\x20\x00\x00\x00"
	for _, tt := range []struct {
		name, sent string
		failures   int
	}{
		{"LOCAL", local, 0},
		{"UNKNOWN", "PROXY UNKNOWN\r\n", 0},
		{"its own address", "PROXY TCP4 192.0.2.7 127.0.0.1 PORT 7400\r\n", 0},
		{"LOCAL and junk", local + "GET / HTTP/1.1\r\n\r\n", 1},
		{"a client's address", "PROXY TCP4 203.0.113.9 127.0.0.1 4321 7400\r\n", 1},
	} {
		for _, end := range []func(net.Conn){socket.Finish, func(c net.Conn) { c.Close() }} {
			simulate(t, func(r *rig, _ *fakeNet) {
				s := r.server(set("accept_proxy_protocol", "192.0.2.7"), r.peer("a"))
				conn := r.dial(s.addr)
				port := fmt.Sprint(socket.AddrPort(conn.LocalAddr()).Port())
				r.check(testnet.Write(conn, []byte(strings.Replace(tt.sent, "PORT", port, 1))))
				time.Sleep(time.Millisecond)
				end(conn)
				time.Sleep(time.Minute)
				counted := 0
				for _, reason := range []string{"network", "protocol"} {
					if s.Metrics.LinkFailures.DeleteLabelValues(reason) {
						counted++
					}
				}
				if logged := len(s.lines("handshake failed")); logged != tt.failures || counted != tt.failures {
					r.Errorf("%s: %d logged and %d counted, want %d", tt.name, logged, counted, tt.failures)
				}
			})
		}
	}
}
