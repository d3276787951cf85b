//go:build unix

package integration

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// shipped copies a file from deploy/, with each old text replaced by a new one.
func (s *site) shipped(name string, oldNew ...string) string {
	s.Helper()
	return s.write(name, s.edited(name, s.read("../deploy/"+name), oldNew...))
}

// edited replaces each old text, which must be there, by a new one.
func (s *site) edited(name, text string, oldNew ...string) string {
	s.Helper()
	for i := 0; i < len(oldNew); i += 2 {
		if !strings.Contains(text, oldNew[i]) {
			s.Fatalf("%s no longer has %q", name, oldNew[i])
		}
	}
	return strings.NewReplacer(oldNew...).Replace(text)
}

func TestUnitsPassSystemdAnalyze(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("systemd is for Linux")
	}
	s := newSite(t)
	analyze := s.tool("systemd-analyze")
	for _, role := range []string{"server", "client"} {
		unit := s.shipped("keyak-tunnel-"+role+".service", "/usr/local/bin/keyak-tunnel", binary)
		s.check(os.Chmod(unit, 0o644))
		// Some faults, such as an unknown key, are only printed.
		if out, err := s.command(analyze, "verify", unit).CombinedOutput(); err != nil || strings.Contains(string(out), "keyak-tunnel") {
			t.Errorf("%s: %v\n%s", role, err, out)
		}
		s.run(analyze, "security", "--offline=true", "--threshold=20", unit)
	}
}

// exchange sends data to an echo target through forwardAddr. A wrong answer that ends
// cleanly is errNotWhole.
func exchange(forwardAddr string, data []byte) error {
	conn, err := net.Dial("tcp", forwardAddr)
	if err != nil {
		return err
	}
	defer conn.Close()
	return finishExchange(conn.(*net.TCPConn), data)
}

var errNotWhole = errors.New("a transfer ended cleanly, but was not whole")

func finishExchange(conn *net.TCPConn, data []byte) error {
	_ = conn.SetDeadline(time.Now().Add(patience))
	sent := testnet.Async(func() error { return errors.Join(testnet.Write(conn, data), conn.CloseWrite()) })
	got, err := io.ReadAll(conn)
	// Either call may be the one that gets a reset.
	if err = errors.Join(err, sent()); err == nil && !bytes.Equal(got, data) {
		return errNotWhole
	}
	return err
}

func TestClientCarriesOnWhenAServerBehindHAProxyIsKilled(t *testing.T) {
	s := newSite(t)
	haproxy, data := s.tool("haproxy"), testnet.Data(1, transferSize)
	target, echo := s.echoTarget()
	var servers [2]*process
	changes := []string{"0.0.0.0:7400", "fd@3"}
	for i := range servers {
		servers[i] = s.server("--allow", target, "--accept-proxy-protocol", "127.0.0.1", "--admin", "127.0.0.1:0")
		_, adminPort, _ := net.SplitHostPort(servers[i].awaitLog("admin listening").Address)
		changes = append(changes, fmt.Sprintf("10.0.0.1%d:7400 port 7401", i+1), servers[i].address()+" port "+adminPort)
	}
	cmd := s.command(haproxy, "-db", "-f", s.shipped("haproxy.cfg", changes...))
	front := s.inherit(cmd)
	balancer := s.start(cmd)
	client := s.client(front, "-L", "0:"+target)
	forwardAddr := client.forwardAddr()

	var whole atomic.Int64
	var stop atomic.Bool
	var load sync.WaitGroup
	defer load.Wait()
	defer stop.Store(true)
	for range 8 {
		load.Go(func() {
			for !stop.Load() {
				if err := exchange(forwardAddr, data); err == nil {
					whole.Add(1)
				} else if errors.Is(err, errNotWhole) || errors.Is(err, os.ErrDeadlineExceeded) {
					t.Error(err)
				}
			}
		})
	}
	awaitProgress := func() {
		goal := whole.Load() + 50
		s.await("transfers", func() bool { return whole.Load() >= goal })
	}

	awaitProgress()
	victim, survivor := servers[0], servers[1]
	if !strings.Contains(victim.log(), "link up") {
		victim, survivor = survivor, victim
	}
	seen := victim.awaitLog("link up").Remote
	victim.signal(syscall.SIGKILL)
	client.awaitLog("link unknown")
	if s.check(exchange(forwardAddr, data)); strings.Contains(client.log(), "link given up") {
		t.Error("a new visitor waited for the lost link")
	}
	client.awaitLog("link down")
	survivor.awaitLog(`"end":"closed"`)
	awaitProgress()

	// HAProxy logs the client's own address when the link ends.
	s.await("HAProxy to confirm the address in its PROXY header", func() bool { return strings.Contains(balancer.log(), seen+" ") })
	if strings.Contains(survivor.log(), "handshake failed") || echo.log() != "" {
		t.Error("the health checks made noise, or the target saw a cut as a clean end")
	}
}

func TestHAProxyReadsOurProxyHeaders(t *testing.T) {
	s := newSite(t)
	cmd := s.command(s.tool("haproxy"), "-db", "-f", s.write("haproxy.cfg", `
global
    maxconn 100
frontend web
    mode http
    timeout client 1m
    bind fd@3 accept-proxy
    http-request return status 200 content-type text/plain lf-string "visitor %[src]:%[src_port]"
`))
	target := s.inherit(cmd)
	s.start(cmd)
	server := s.server("--allow-listen", "127.0.0.1:0")
	for _, version := range []string{"1", "2"} {
		client := s.client(server.address(), "-R", "0:"+target, "--send-proxy-protocol", target, "--proxy-protocol-version", version)
		visitor := s.own(net.Dial("tcp", client.forwardAddr()))
		s.check(testnet.Write(visitor, []byte("GET / HTTP/1.0\r\n\r\n")))
		if page, err := io.ReadAll(visitor); !strings.HasSuffix(string(page), "visitor "+visitor.LocalAddr().String()) {
			t.Errorf("version %s: got %q, %v; want %v", version, page, err, visitor.LocalAddr())
		}
	}
}

// cmd/keyak-tunnel's tests show that a crash ends by SIGABRT, and a bad file with 2.
func TestUnitsRestartAfterACrashButNotAfterABadFile(t *testing.T) {
	s := &site{T: t}
	for _, role := range []string{"server", "client"} {
		unit := s.read("../deploy/keyak-tunnel-" + role + ".service")
		got := regexp.MustCompile(`(?m)^(Restart|RestartPreventExitStatus|SuccessExitStatus|Environment|LimitCORE)=.*`).FindAllString(unit, -1)
		if want := []string{"Restart=on-failure", "RestartPreventExitStatus=2", "Environment=GOTRACEBACK=crash", "LimitCORE=0"}; !slices.Equal(got, want) {
			t.Errorf("%s: got %q", role, got)
		}
	}
}
