//go:build unix

package integration

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testcert"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// certificate writes cert.pem and key.pem, for 127.0.0.1.
func (s *site) certificate() testcert.Cert {
	cert := testcert.New("127.0.0.1")
	s.write("cert.pem", string(cert.PEM))
	s.write("key.pem", string(cert.KeyPEM))
	return cert
}

// webServer starts a server that listens on url alone.
func (s *site) webServer(url string, more ...string) *process {
	args := []string{"server", "--log-format", "json", "--listen", url, "--key", "server.key", "--peer", s.clientKey}
	return s.start(s.command(binary, append(args, more...)...))
}

// ping returns what ping says of a server, and checks its exit code.
func (s *site) ping(code int, server string, more ...string) string {
	s.Helper()
	p := s.start(s.command(binary, append([]string{"ping", "--server", server, "--server-key", s.serverKey, "--key", "client.key"}, more...)...))
	p.wantExit(code)
	return p.log()
}

func (s *site) wantText(text, part string) {
	s.Helper()
	if !strings.Contains(text, part) {
		s.Errorf("got %q, want %q in it", text, part)
	}
}

// A webProxy is a real one, which can be stopped and started on one address.
type webProxy struct {
	*site
	addr    string
	args    []string
	running *process
}

// newWebProxy picks an address. A connection to it stays open, so that the port is
// handed to no other listener while the proxy is down.
func (s *site) newWebProxy() *webProxy {
	ln := s.listen()
	defer func() { _ = ln.Close() }()
	s.own(net.Dial("tcp", ln.Addr().String()))
	s.accept(ln)
	return &webProxy{site: s, addr: ln.Addr().String()}
}

func (p *webProxy) port() string { return p.addr[strings.LastIndex(p.addr, ":")+1:] }

func (p *webProxy) launch() {
	p.running = p.start(p.command(p.args[0], p.args[1:]...))
	p.await("the proxy to listen", func() bool {
		select {
		case <-p.running.exited:
			p.Fatal("the proxy has exited")
		default:
		}
		conn, err := net.Dial("tcp", p.addr)
		return err == nil && conn.Close() == nil
	})
}

func (p *webProxy) restart(sig syscall.Signal) {
	p.running.signal(sig)
	<-p.running.exited
	time.Sleep(300 * time.Millisecond) // so that the client is refused a few times
	p.launch()
}

func hostOf(url string) string { return strings.Split(url, "/")[2] }

// nginx runs deploy/nginx.conf in a single process, which one signal ends.
func (s *site) nginx(backend string) *webProxy {
	program, p := s.tool("nginx"), s.newWebProxy()
	snippet := s.shipped("nginx.conf", "listen 443", "listen "+p.addr, "127.0.0.1:7480", hostOf(backend),
		"/etc/ssl/tunnel.example.com/fullchain.pem", "cert.pem", "/etc/ssl/tunnel.example.com/privkey.pem", "key.pem")
	p.args = []string{program, "-p", s.dir, "-e", "stderr", "-c", s.write("main.conf", `
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    include `+snippet+`;
}`)}
	p.launch()
	return p
}

// caddy runs deploy/Caddyfile with the test's certificate. It gets none by itself,
// and opens no other port.
func (s *site) caddy(backend string) *webProxy {
	program, p := s.tool("caddy"), s.newWebProxy()
	snippet := s.shipped("Caddyfile", "127.0.0.1:7480", hostOf(backend),
		"tunnel.example.com {", "https://"+p.addr+" {\n\tbind 127.0.0.1\n\ttls cert.pem key.pem")
	p.args = []string{program, "run", "--adapter", "caddyfile", "--config", s.write("main.conf", `{
	admin off
	auto_https off
	skip_install_trust
	ocsp_stapling off
	servers {
		protocols h1 h2
	}
}
import `+snippet+"\n")}
	p.launch()
	return p
}

// tinyproxy allows CONNECT to the port of server alone.
func (s *site) tinyproxy(server string) *webProxy {
	program, p := s.tool("tinyproxy"), s.newWebProxy()
	_, port, _ := net.SplitHostPort(hostOf(server))
	p.args = []string{program, "-d", "-c", s.write("tinyproxy.conf", fmt.Sprintf(
		"Listen 127.0.0.1\nPort %s\nAllow 127.0.0.1\nConnectPort %s\nBasicAuth me secret\nTimeout 600\nLogLevel Critical\n", p.port(), port))}
	p.launch()
	return p
}

var reverseProxies = map[string]func(*site, string) *webProxy{"nginx": (*site).nginx, "caddy": (*site).caddy}

// A slow machine must not decide these tests.
var longGrace = []string{"--resume-grace", "30s"}

// wantNoLoss restarts p under load. Lasting connections echo without a pause, others
// come and go, and every byte of each must come back.
func (p *webProxy) wantNoLoss(client *process, signals ...syscall.Signal) {
	forwardAddr, data := client.forwardAddr(), testnet.Data(1, transferSize)
	var rounds [6]atomic.Int64
	var stop atomic.Bool
	var load sync.WaitGroup
	defer load.Wait()
	defer stop.Store(true)
	for i := range rounds {
		round := func() error { return exchange(forwardAddr, data) }
		if i%2 == 0 {
			lasting := p.own(net.Dial("tcp", forwardAddr))
			round = func() error { return echoOn(lasting, data) }
		}
		load.Go(func() {
			for ; !stop.Load(); rounds[i].Add(1) {
				if err := round(); err != nil {
					p.Errorf("visitor %d: %v", i, err)
					return
				}
			}
		})
	}
	awaitProgress := func() {
		for i := range rounds {
			goal := rounds[i].Load() + 5
			p.await("transfers", func() bool { return rounds[i].Load() >= goal || p.Failed() })
		}
	}
	awaitProgress()
	for _, sig := range signals {
		p.restart(sig)
		awaitProgress()
	}
}

func echoOn(conn net.Conn, data []byte) error {
	sent := testnet.Async(func() error { return testnet.Write(conn, data) })
	got := make([]byte, len(data))
	if _, err := io.ReadFull(conn, got); err != nil {
		return err
	}
	if !bytes.Equal(got, data) {
		return errNotWhole
	}
	return sent()
}

func TestRestartingAReverseProxyLosesNoConnection(t *testing.T) {
	for name, startProxy := range reverseProxies {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			s.certificate()
			target, _ := s.echoTarget()
			server := s.webServer("ws://127.0.0.1:0/tunnel", append(longGrace, "--allow", target)...)
			proxy := startProxy(s, server.address())
			client := s.client("wss://"+proxy.addr+"/tunnel", append(longGrace, "--tls-ca", "cert.pem", "-L", "0:"+target)...)
			proxy.wantNoLoss(client, syscall.SIGTERM, syscall.SIGKILL)
		})
	}
}

func TestRestartingAForwardProxyLosesNoConnection(t *testing.T) {
	s := newSite(t)
	s.certificate()
	target, _ := s.echoTarget()
	url := s.webServer("wss://127.0.0.1:0/tunnel", append(longGrace, "--tls-cert", "cert.pem", "--tls-key", "key.pem", "--allow", target)...).address()
	proxy := s.tinyproxy(url)
	s.wantText(s.ping(3, url, "--tls-ca", "cert.pem", "--proxy", "http://"+proxy.addr), "407 Proxy Authentication Required")
	client := s.client(url, append(longGrace, "--tls-ca", "cert.pem", "--proxy", "http://me:secret@"+proxy.addr, "-L", "0:"+target)...)
	proxy.wantNoLoss(client, syscall.SIGKILL, syscall.SIGKILL)
}

func TestReverseProxiesPassAddressesAndFailuresNameTheirCause(t *testing.T) {
	for name, startProxy := range reverseProxies {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			cert := s.certificate()
			server := s.webServer("ws://127.0.0.1:0/tunnel", "--trusted-proxies", "127.0.0.1")
			front := startProxy(s, server.address()).addr
			url := "wss://" + front + "/tunnel"

			s.ping(0, url, "--tls-ca", "cert.pem")
			if from := server.awaitLog("link up").Remote; from != "127.0.0.1:0" {
				t.Errorf("the client is %s, which is not from X-Forwarded-For", from)
			}

			browser := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: cert.Roots}, DisableKeepAlives: true}}
			resp, err := browser.Get("https://" + front + "/tunnel")
			s.check(err)
			s.check(resp.Body.Close())
			s.wantText(resp.Status, "404")

			s.wantText(s.ping(3, url), "tls_ca")
			s.wantText(s.ping(3, "ws://"+front+"/tunnel"), "write wss:// in place of ws://")
			s.wantText(s.ping(3, url+"s", "--tls-ca", "cert.pem"), "the path")
			server.signal(syscall.SIGTERM)
			server.wantExit(0)
			s.wantText(s.ping(3, url, "--tls-ca", "cert.pem"), "502 Bad Gateway")
		})
	}
}

// -W closes its link as soon as it is done, and a proxy must not lose the last bytes
// to that.
func TestStdioEndsCleanlyThroughReverseProxies(t *testing.T) {
	data := testnet.Data(1, 4<<20)
	for name, startProxy := range reverseProxies {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			s.certificate()
			received := make(chan error, 1)
			target := s.serve(s.listen(), func(conn *net.TCPConn) {
				_ = conn.CloseWrite() // so that the client is the last to finish
				got, err := io.ReadAll(conn)
				if err == nil && !bytes.Equal(got, data) {
					err = errNotWhole
				}
				received <- err
			})
			url := "wss://" + startProxy(s, s.webServer("ws://127.0.0.1:0/tunnel", "--allow", target).address()).addr + "/tunnel"
			for _, resumeTimeout := range []string{"1m", "0"} {
				cmd := s.command(binary, s.clientArgs(url, "--tls-ca", "cert.pem", "--resume-timeout", resumeTimeout, "-W", target)...)
				cmd.Stdin = bytes.NewReader(data)
				s.output(cmd)
				s.check(<-received)
			}
		})
	}
}
