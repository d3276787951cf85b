package scenario

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/testkit/testcert"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

const (
	wsURL     = "ws://127.0.0.1:80/t"
	wssURL    = "wss://127.0.0.1:443/t"
	serverTLS = "tls_cert = 'cert.pem'\ntls_key = 'key.pem'"
	clientTLS = "tls_ca = 'cert.pem'"
)

// newCertificate writes the files of serverTLS and clientTLS.
func (r *rig) newCertificate(host string) {
	cert := testcert.New(host)
	r.check(os.WriteFile(filepath.Join(r.dir, "cert.pem"), cert.PEM, 0o600))
	r.check(os.WriteFile(filepath.Join(r.dir, "key.pem"), cert.KeyPEM, 0o600))
}

func TestEveryForwardWorksOverWebSocketAndOutlivesACut(t *testing.T) {
	data := testnet.Data(1, 1<<20)
	eachMode(t, func(t *testing.T, mode endpoint.Mode) {
		for carrier, url := range map[string]string{"ws": wsURL, "wss": wssURL} {
			simulate(t, func(r *rig, network *fakeNet) {
				r.newCertificate("127.0.0.1")
				s, to := r.server(set("listen", wsURL, wssURL), serverTLS, r.peer("a", anywhere)), r.target("127.0.0.1:0")
				rt := r.route(mode, s.addr, to.addr, set("server", url), clientTLS)
				visitor, served := rt.open(to)
				sent := sendAll(visitor, data)
				r.wantNext(served, data[:1000])
				network.cutLinks()
				testnet.WantData(r.T, served, data[1000:], nil)
				r.check(sent())
				r.check(sendAll(served, data[:1000])())
				testnet.WantData(r.T, visitor, data[:1000], nil)
				s.awaitLine("link up", "carrier:"+carrier+" ")
				if mode != endpoint.Stdio {
					rt.client.awaitLine("link up", "carrier:"+carrier+" ")
				}
			})
		}
	})
}

func TestCutWebSocketWithoutResumingIsAReset(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		s, to := r.server(set("listen", wsURL), r.peer("a", anywhere)), r.target("127.0.0.1:0")
		visitor, served := r.route(endpoint.Local, s.addr, to.addr, set("server", wsURL), noResume).open(to)
		network.cutLinks()
		r.wantReset(visitor, served)
	})
}

func TestConnectionsMoveFromTCPToWebSocket(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		s, to := r.server(set("listen", "127.0.0.1:7400", wsURL), r.peer("a", anywhere)), r.target("127.0.0.1:0")
		visitor, served := r.route(endpoint.Local, s.addr, to.addr, set("server", s.Addrs()...)).open(to)
		s.awaitLine("link up", "carrier:tcp ")
		network.silence(s.addr)
		network.freezeLinks()
		r.wantWorking(visitor, served)
	})
}

// A relay stands in for a web proxy. It passes bytes to a server, after whatever
// begin does with each connection.
type relay struct {
	addr endpoint.Addr

	mu    sync.Mutex
	begin func(client net.Conn) (pass bool)
	conns []net.Conn // the clients'
}

func (r *rig) relay(server endpoint.Addr, begin func(net.Conn) bool) *relay {
	ln := testnet.Must(r.network.Listen(addr("127.0.0.1:0"), socket.Plain))
	p := &relay{addr: socket.Bound(addr("127.0.0.1:0"), ln), begin: begin}
	r.Cleanup(func() { ln.Close() })
	go socket.Accept(ln, func(client net.Conn) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.conns = append(p.conns, client)
		go func(begin func(net.Conn) bool) {
			defer client.Close()
			if begin != nil && !begin(client) {
				return
			}
			if far, err := r.network.Dial(context.Background(), server, socket.Plain); err == nil {
				go func() { _, _ = io.Copy(far, client); far.Close() }()
				_, _ = io.Copy(client, far)
			}
		}(p.begin)
	}, func(error) {})
	return p
}

// restart says farewell to each client, and treats new ones with begin.
func (p *relay) restart(farewell string, begin func(net.Conn) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, conn := range p.conns {
		_, _ = io.WriteString(conn, farewell)
		conn.Close()
	}
	p.conns, p.begin = nil, begin
}

func answering(status string) func(net.Conn) bool {
	return func(conn net.Conn) bool {
		if _, err := http.ReadRequest(bufio.NewReader(conn)); err == nil && status != "" {
			_, _ = fmt.Fprintf(conn, "HTTP/1.1 %s\r\n\r\n", status)
		}
		return false
	}
}

func TestConnectionsWaitForARestartingWebProxy(t *testing.T) {
	const (
		goingAway = "\x88\x02\x03\xe9"
		// A proxy that copies bytes can put its close frame in the middle of another.
		spliced = "\x82\x18\x01\x00\x00\x04" + "0123456789abcdef" + goingAway
	)
	for _, tt := range []struct{ farewell, status string }{{"", ""}, {"", "502 x"}, {goingAway, "503 x"}, {spliced, "504 x"}} {
		simulate(t, func(r *rig, _ *fakeNet) {
			s, to := r.server(set("listen", wsURL), r.peer("a", anywhere)), r.target("127.0.0.1:0")
			proxy := r.relay(s.addr, nil)
			visitor, served := r.route(endpoint.Local, s.addr, to.addr, set("server", "ws://"+proxy.addr.String()+"/t")).open(to)
			time.Sleep(100 * time.Millisecond)
			proxy.restart(tt.farewell, answering(tt.status))
			time.Sleep(resumeGrace - time.Second)
			proxy.restart("", nil)
			r.within(time.Second, "coming back", func() { r.wantWorking(visitor, served) })

			// The same answers, if they last, mean that the server is dead.
			proxy.restart("", answering(tt.status))
			r.within(resumeGrace+time.Second, "giving up", func() { r.wantReset(visitor, served) })
		})
	}
}

func TestWebSocketGoesThroughTheEnvironmentsProxy(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		r.newCertificate("tunnel.test")
		s, to := r.server(set("listen", wssURL), serverTLS, r.peer("a", anywhere)), r.target("127.0.0.1:0")
		proxy := r.relay(s.addr, func(conn net.Conn) bool {
			request := testnet.Must(http.ReadRequest(bufio.NewReader(conn)))
			return request.RequestURI == "tunnel.test:443" && testnet.Write(conn, []byte("HTTP/1.1 200 OK\r\n\r\n")) == nil
		})
		r.Setenv("HTTPS_PROXY", proxy.addr.String())
		r.Setenv("NO_PROXY", "other.test")
		lines := []string{set("server", "wss://tunnel.test/t"), clientTLS}
		r.route(endpoint.Local, s.addr, to.addr, lines...).open(to) // only the proxy knows the name

		r.Setenv("NO_PROXY", "tunnel.test")
		network.setName("tunnel.test", "127.0.0.1")
		r.route(endpoint.Local, s.addr, to.addr, lines...).open(to)
		if n := network.timesDialled(proxy.addr); n != 1 {
			r.Errorf("the proxy had %d connections", n)
		}
	})
}

func TestReloadRenewsTheCertificate(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		r.newCertificate("127.0.0.1")
		lines := []string{set("listen", wssURL), serverTLS, r.peer("a", anywhere)}
		s, to := r.server(lines...), r.target("127.0.0.1:0")
		visitor, served := r.route(endpoint.Local, s.addr, to.addr, set("server", wssURL), clientTLS).open(to)

		r.newCertificate("127.0.0.1")
		renewed := r.route(endpoint.Local, s.addr, to.addr, set("server", wssURL), clientTLS)
		renewed.client.awaitLine("no link", "certificate is not accepted")
		r.check(s.Reload(r.serverConfig(lines...)))
		renewed.open(to)
		r.wantWorking(visitor, served)

		// The listener stays until a restart, and so must its certificate.
		r.check(s.Reload(r.serverConfig(set("listen", wsURL), r.peer("a", anywhere))))
		r.route(endpoint.Local, s.addr, to.addr, set("server", wssURL), clientTLS).open(to)
	})
}

func TestForwardedForCountsOnlyFromTrustedProxies(t *testing.T) {
	for trusted, want := range map[string]string{"192.0.2.0/24": "203.0.113.9 127.0.0.1 0 80", "10.0.0.1": "192.0.2.7 127.0.0.1 "} {
		simulate(t, func(r *rig, _ *fakeNet) {
			s := r.server(set("listen", wsURL), set("trusted_proxies", trusted), "proxy_protocol_version = 1",
				r.peer("a", anywhere, set("send_proxy_protocol", "127.0.0.1:*")))
			to := r.target("127.0.0.1:0")
			testnet.Must(r.route(endpoint.Local, s.addr, to.addr, set("server", wsURL), set("header", "X-Forwarded-For: 203.0.113.9")).visit())
			r.wantNext(to.accept(), []byte("PROXY TCP4 "+want))
		})
	}
}

func TestBalancerInFrontOfWebSocket(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s := r.server(set("listen", wsURL), set("accept_proxy_protocol", "192.0.2.7"), r.peer("a"))
		for _, sent := range []string{"PROXY UNKNOWN\r\n", "PROXY TCP4 203.0.113.9 127.0.0.1 4321 80\r\nGET / HTTP/1.0\r\n\r\n"} {
			r.check(sendAll(r.dial(s.addr), []byte(sent))())
		}
		time.Sleep(time.Minute)
		if lines := s.lines("handshake failed"); len(lines) != 1 || !strings.Contains(lines[0], "203.0.113.9:4321") {
			r.Errorf("got %q; want the stranger's address, and no word of the health check", lines)
		}
	})
}

func TestWrongURLIsExplainedWithoutSecrets(t *testing.T) {
	for server, want := range map[string][2]string{
		"ws://127.0.0.1:80/x?hunter2":    {"404 Not Found", "another path"},
		"ws://127.0.0.1:443/t?hunter2":   {"write wss://", "needs a wss:// URL"},
		"ws://127.0.0.1:7400/t?hunter2":  {"HOST:PORT", "looks like HTTP"},
		"127.0.0.1:80":                   {"needs that whole URL", "not HOST:PORT"},
		"wss://127.0.0.1:7400/t?hunter2": {"HOST:PORT", "looks like TLS"},
		"127.0.0.1:443":                  {"looks like HTTP", "needs a wss:// URL"},
	} {
		simulate(t, func(r *rig, _ *fakeNet) {
			r.newCertificate("127.0.0.1")
			s := r.server(set("listen", wsURL, wssURL, "127.0.0.1:7400"), serverTLS, r.peer("a"))
			c := r.client(s.addr, set("server", server), set("header", "Authorization: hunter2"))
			c.awaitLine("no link", want[0])
			s.awaitLine("handshake failed", want[1])
			if lines := append(c.lines("hunter2"), s.lines("hunter2")...); lines != nil {
				r.Errorf("a secret was logged: %q", lines)
			}
		})
	}
}

func TestRemovedServerIsNotSentNewHeaders(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s, to := r.server(set("listen", wsURL), r.peer("a", anywhere)), r.target("127.0.0.1:0")
		gateway := r.relay(s.addr, nil)
		url, forward := "ws://"+gateway.addr.String()+"/t", set("local", "0:"+to.addr.String())
		rt := r.route(endpoint.Local, s.addr, to.addr, set("server", url), set("header", "Token: first"))
		rt.open(to)
		r.check(rt.client.Reload(r.clientConfig(s.addr, forward, set("server", url), set("header", "Token: renewed"))))
		r.check(rt.client.Reload(r.clientConfig(s.addr, forward, set("server", "ws://127.0.0.1:81/t"), set("header", "Token: for another"))))

		// The link drains, and so comes back to the old server when it is cut.
		tokens := make(chan string, 1000)
		gateway.restart("", func(conn net.Conn) bool {
			if request, err := http.ReadRequest(bufio.NewReader(conn)); err == nil {
				tokens <- request.Header.Get("Token")
			}
			return false
		})
		if got := <-tokens; got != "renewed" {
			r.Errorf("the old server was sent %q", got)
		}
	})
}

func TestRemovedFallbackIsNotDialled(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		first, fallback := addr("127.0.0.1:7400"), addr("127.0.0.1:80")
		network.silence(first)
		c := r.client(first, set("server", first.String(), wsURL))
		time.Sleep(100 * time.Millisecond) // the first has a second's head start
		r.check(c.Reload(r.clientConfig(first, set("header", "Token: for another"))))
		if time.Sleep(time.Minute); network.timesDialled(fallback) > 0 {
			r.Error("it was dialled after the reload")
		}
	})
}
