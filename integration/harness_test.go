//go:build unix

package integration

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// patience bounds every wait, so that a fault fails a test and does not hang it.
const patience = time.Minute

var binary string

func TestMain(m *testing.M) {
	if os.Getenv(echoVariable) != "" {
		runEchoTarget()
	}
	dir := testnet.Must(os.MkdirTemp("", "keyak-tunnel"))
	defer func() { _ = os.RemoveAll(dir) }()
	binary = filepath.Join(dir, "keyak-tunnel")
	if out, err := exec.Command("go", "build", "-buildvcs=false", "-o", binary, "../cmd/keyak-tunnel").CombinedOutput(); err != nil {
		panic(fmt.Sprintf("building keyak-tunnel: %v\n%s", err, out))
	}
	m.Run()
}

// A site is a test's folder, with keys for a server and a client.
type site struct {
	*testing.T
	dir                  string
	serverKey, clientKey string // public
}

func newSite(t *testing.T) *site {
	// Not t.TempDir, whose long name leaves no room for a socket's.
	s := &site{T: t, dir: testnet.Must(os.MkdirTemp("", "kt"))}
	t.Cleanup(func() { _ = os.RemoveAll(s.dir) })
	s.serverKey, s.clientKey = s.keygen("server.key"), s.keygen("client.key")
	return s
}

func (s *site) keygen(file string) string { return strings.TrimSpace(s.run(binary, "keygen", file)) }

func (s *site) check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *site) write(name, content string) string {
	s.Helper()
	path := filepath.Join(s.dir, name)
	s.check(os.WriteFile(path, []byte(content), 0o600))
	return path
}

func (s *site) read(path string) string {
	s.Helper()
	content, err := os.ReadFile(path)
	s.check(err)
	return string(content)
}

func (s *site) await(what string, ready func() bool) {
	s.Helper()
	for limit := time.Now().Add(patience); !ready(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(limit) {
			s.Fatalf("still waiting for %s", what)
		}
	}
}

// tool returns the path of a program that is not ours.
func (s *site) tool(name string) string {
	s.Helper()
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	s.missing(name)
	return ""
}

// missing ends a test that needs name.
func (s *site) missing(name string) {
	s.Helper()
	if os.Getenv("KEYAK_REQUIRE_TOOLS") == "1" {
		s.Fatalf("%s is not installed", name)
	}
	s.Skipf("%s is not installed", name)
}

// command leaves out the user's environment, whose proxies would lead off loopback.
func (s *site) command(program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(s.Context(), program, args...)
	cmd.Dir, cmd.WaitDelay = s.dir, time.Second
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + s.dir}
	return cmd
}

// run returns the output of a program that must succeed.
func (s *site) run(program string, args ...string) string {
	s.Helper()
	return s.output(s.command(program, args...))
}

func (s *site) output(cmd *exec.Cmd) string {
	s.Helper()
	var out strings.Builder
	cmd.Stdout = &out
	s.start(cmd).wantExit(0)
	return out.String()
}

// A process is one that a test has started. It is killed when the test ends.
type process struct {
	site   *site
	cmd    *exec.Cmd
	exited chan struct{}

	mu     sync.Mutex
	stderr bytes.Buffer
}

func (s *site) start(cmd *exec.Cmd) *process {
	s.Helper()
	p := &process{site: s, cmd: cmd, exited: make(chan struct{})}
	cmd.Stderr = p
	s.check(cmd.Start())
	go func() {
		defer close(p.exited)
		_ = cmd.Wait()
	}()
	s.Cleanup(func() {
		if <-p.exited; s.Failed() && p.log() != "" {
			s.Logf("%v:\n%s", cmd.Args, p.log()[max(0, len(p.log())-3000):])
		}
	})
	return p
}

func (p *process) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.stderr.Write(b)
}

func (p *process) log() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.stderr.String()
}

func (p *process) signal(sig syscall.Signal) { p.site.check(p.cmd.Process.Signal(sig)) }

func (p *process) wantExit(code int) {
	p.site.Helper()
	select {
	case <-p.exited:
	case <-time.After(patience):
		p.site.Fatalf("%v did not exit", p.cmd.Args)
	}
	if p.cmd.ProcessState.ExitCode() != code {
		p.site.Fatalf("%v: %v, want exit code %d", p.cmd.Args, p.cmd.ProcessState, code)
	}
}

// An entry is a line of keyak-tunnel's log.
type entry struct{ Msg, Address, Listen, Remote string }

// logged returns the whole lines of the log that have all of parts.
func (p *process) logged(parts ...string) (lines []string) {
	for line := range strings.Lines(p.log()) {
		if strings.HasSuffix(line, "\n") && !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(line, part) }) {
			lines = append(lines, line)
		}
	}
	return lines
}

// awaitLog returns the first line of a JSON log that has all of parts.
func (p *process) awaitLog(parts ...string) entry {
	p.site.Helper()
	return p.awaitNthLog(1, parts...)
}

func (p *process) awaitNthLog(n int, parts ...string) (e entry) {
	p.site.Helper()
	p.site.await(fmt.Sprintf("log line %d with %q", n, parts), func() bool { return len(p.logged(parts...)) >= n })
	p.site.check(json.Unmarshal([]byte(p.logged(parts...)[n-1]), &e))
	return e
}

func (s *site) serverArgs(more ...string) []string {
	return append([]string{"server", "--log-format", "json", "--listen", "127.0.0.1:0", "--key", "server.key", "--peer", s.clientKey}, more...)
}

func (s *site) clientArgs(server string, more ...string) []string {
	return append([]string{"client", "--log-format", "json", "--server", server, "--server-key", s.serverKey, "--key", "client.key"}, more...)
}

// address is where a server listens, and forwardAddr where a client's one forward does.
func (p *process) address() string     { return p.awaitLog(`"msg":"listening"`).Address }
func (p *process) forwardAddr() string { return p.awaitLog(`"msg":"forwarding"`).Listen }

func (s *site) server(args ...string) *process {
	return s.start(s.command(binary, s.serverArgs(args...)...))
}

func (s *site) client(server string, args ...string) *process {
	return s.start(s.command(binary, s.clientArgs(server, args...)...))
}

// tunnel starts both ends, with one forward to target.
func (s *site) tunnel(flag, target string) (server, client *process) {
	server = s.server("--allow", target, "--allow-listen", "127.0.0.1:0")
	if flag == "-D" {
		return server, s.client(server.address(), flag, "0")
	}
	return server, s.client(server.address(), flag, "0:"+target)
}

func (s *site) listen() *net.TCPListener {
	ln := testnet.Must(net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	s.Cleanup(func() { _ = ln.Close() })
	return ln
}

// inherit gives cmd a listener as its next descriptor, which leaves no moment in
// which another process could take the port.
func (s *site) inherit(cmd *exec.Cmd) (address string) {
	ln := s.listen()
	file := testnet.Must(ln.File())
	s.Cleanup(func() { _ = file.Close() })
	cmd.ExtraFiles = append(cmd.ExtraFiles, file)
	return ln.Addr().String()
}

func (s *site) own(conn net.Conn, err error) *net.TCPConn {
	s.Helper()
	s.check(err)
	s.check(conn.SetDeadline(time.Now().Add(patience)))
	s.Cleanup(func() { conn.Close() })
	return conn.(*net.TCPConn)
}

func (s *site) accept(ln *net.TCPListener) *net.TCPConn {
	s.Helper()
	s.check(ln.SetDeadline(time.Now().Add(patience)))
	return s.own(ln.Accept())
}

// connect returns both applications' ends of a connection through forwardAddr.
func (s *site) connect(forwardAddr string, target *net.TCPListener) (visitor, served *net.TCPConn) {
	s.Helper()
	visitor = s.own(net.Dial("tcp", forwardAddr))
	served = s.accept(target)
	s.wantWorking(visitor, served)
	return visitor, served
}

func (s *site) wantWorking(a, b io.ReadWriter) {
	s.Helper()
	s.check(errors.Join(testnet.Write(a, []byte{1}), testnet.Write(b, []byte{2})))
	s.check(errors.Join(testnet.ReadByte(a), testnet.ReadByte(b)))
}

func (s *site) wantReset(conns ...net.Conn) {
	s.Helper()
	for _, conn := range conns {
		testnet.WantData(s.T, conn, nil, syscall.ECONNRESET)
	}
}

// serve runs handle for each connection to ln, until the test ends.
func (s *site) serve(ln net.Listener, handle func(*net.TCPConn)) string {
	var handlers sync.WaitGroup
	handlers.Go(func() {
		for {
			conn, err := ln.Accept()
			if err != nil {
				return
			}
			handlers.Go(func() {
				defer conn.Close()
				defer context.AfterFunc(s.Context(), func() { conn.Close() })()
				handle(conn.(*net.TCPConn))
			})
		}
	})
	s.Cleanup(func() {
		ln.Close()
		handlers.Wait()
	})
	return ln.Addr().String()
}
