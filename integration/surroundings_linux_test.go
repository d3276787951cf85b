package integration

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// ignoring returns a command for keyak-tunnel that starts with signals ignored.
func (s *site) ignoring(signals string, args ...string) *exec.Cmd {
	return s.command("sh", append([]string{"-c", "trap '' " + signals + `; exec "$@"`, "sh", binary}, args...)...)
}

// wantAlive gives a signal that must do nothing the time to do something.
func (p *process) wantAlive() {
	p.site.Helper()
	select {
	case <-p.exited:
		p.site.Fatalf("%v: %v", p.cmd.Args, p.cmd.ProcessState)
	case <-time.After(1500 * time.Millisecond):
	}
}

func TestSignalsIgnoredAtTheStartStayIgnored(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	target := s.listen()
	to := target.Addr().String()
	server := s.start(s.ignoring("HUP INT QUIT", s.serverArgs("--allow", to)...))
	client := s.start(s.ignoring("HUP INT QUIT", s.clientArgs(server.address(), "-L", "0:"+to)...))
	s.connect(client.forwardAddr(), target)
	cmd := s.ignoring("HUP INT QUIT", s.clientArgs(server.address(), "-W", to)...)
	in := testnet.Must(cmd.StdinPipe())
	stdio := s.start(cmd)
	served := s.accept(target)
	for _, p := range []*process{server, client, stdio} {
		for _, sig := range []syscall.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT} {
			p.signal(sig)
		}
	}
	stdio.wantAlive()
	s.check(errors.Join(testnet.Write(in, []byte{1}), testnet.ReadByte(served)))
	s.connect(client.forwardAddr(), target)
	server.awaitLog("reloaded")
	client.awaitLog("reloaded")
}

// inTerminal starts cmd with a controlling terminal, which hangUp closes.
func (s *site) inTerminal(cmd *exec.Cmd) (p *process, hangUp func()) {
	master := testnet.Must(os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0))
	s.Cleanup(func() { _ = master.Close() })
	s.check(unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	number := testnet.Must(unix.IoctlGetUint32(int(master.Fd()), unix.TIOCGPTN))
	terminal := testnet.Must(os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0))
	defer func() { _ = terminal.Close() }()
	cmd.Stdin, cmd.SysProcAttr = terminal, &syscall.SysProcAttr{Setsid: true, Setctty: true}
	return s.start(cmd), func() { s.check(master.Close()) }
}

func TestLostTerminalStopsAndAnyOtherSIGHUPReloads(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	server, closeServers := s.inTerminal(s.command(binary, s.serverArgs("--allow-listen", "127.0.0.1:0")...))
	args := s.clientArgs(server.address(), "-R", "0:127.0.0.1:1")
	client, closeClients := s.inTerminal(s.command(binary, args...))
	nohup, closeNohups := s.inTerminal(s.ignoring("HUP", args...))
	client.forwardAddr()
	nohup.forwardAddr()
	client.signal(syscall.SIGHUP)
	client.awaitLog("reloaded")
	closeNohups()
	nohup.wantAlive()
	if strings.Contains(client.log()+nohup.log(), "draining") {
		t.Error("a client stopped")
	}

	closeClients()
	client.wantExit(0)
	server.awaitLog("reverse forward closed")
	closeServers()
	server.wantExit(0)
}

func TestUnreadLogStallsNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	target := s.listen()
	// full returns a pipe that takes no more.
	full := func() *os.File {
		r, w, err := os.Pipe()
		s.check(err)
		s.Cleanup(func() { _, _ = r.Close(), w.Close() })
		s.check(w.SetWriteDeadline(time.Now().Add(100 * time.Millisecond)))
		_, _ = io.Copy(w, strings.NewReader(strings.Repeat("x", 2<<20)))
		return w
	}
	start := func(args ...string) *process {
		p := &process{site: s, cmd: s.command(binary, args...), exited: make(chan struct{})}
		p.cmd.Stderr = full()
		s.check(p.cmd.Start())
		go func() { _ = p.cmd.Wait(); close(p.exited) }()
		s.Cleanup(func() { <-p.exited })
		return p
	}
	dial := func(name string) (conn net.Conn) {
		s.await(name, func() bool {
			conn, _ = net.Dial("unix", filepath.Join(s.dir, name))
			return conn != nil
		})
		s.check(conn.SetDeadline(time.Now().Add(patience)))
		return conn
	}
	server := start("server", "--listen", "./server", "--key", "server.key", "--peer", s.clientKey, "--allow", target.Addr().String())
	client := start(s.clientArgs("./server", "-L", "./forward:"+target.Addr().String())...)
	for range 500 {
		visitor, served := dial("forward"), s.accept(target)
		s.wantWorking(visitor, served)
		s.check(errors.Join(visitor.Close(), served.Close()))
	}
	start(s.clientArgs("./server", "-W", "127.0.0.1:1")...).wantExit(5)
	for _, p := range []*process{client, server} {
		p.signal(syscall.SIGTERM)
		p.wantExit(0)
	}
}

func TestDroppedLogLinesHaveAMetric(t *testing.T) {
	s := newSite(t)
	resp, err := http.Get("http://" + s.server("--admin", "127.0.0.1:0").awaitLog("admin listening").Address + "/metrics")
	s.check(err)
	defer resp.Body.Close()
	if page, _ := io.ReadAll(resp.Body); !strings.Contains(string(page), "keyak_tunnel_log_lines_dropped_total 0") {
		t.Errorf("got %s", page)
	}
}

func TestFullSystemdSocketStallsNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	systemd := testnet.Must(net.ListenPacket("unixgram", filepath.Join(s.dir, "notify")))
	defer func() { _ = systemd.Close() }()
	for room := true; room; { // each sender has a limit too
		filler := testnet.Must(net.Dial("unixgram", systemd.LocalAddr().String()))
		s.check(filler.SetDeadline(time.Now().Add(100 * time.Millisecond)))
		room = testnet.Write(filler, []byte{0}) == nil
		filler.Close()
	}
	cmd := s.command(binary, s.serverArgs()...)
	cmd.Env = append(cmd.Env, "NOTIFY_SOCKET="+systemd.LocalAddr().String())
	server := s.start(cmd)
	server.address()
	for i := 1; i <= 10; i++ {
		server.signal(syscall.SIGHUP)
		s.await("a reload", func() bool { return strings.Count(server.log(), "reloaded") == i })
	}
	server.signal(syscall.SIGTERM)
	server.wantExit(0)
}

func TestKeyFromAFIFO(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	fifo := filepath.Join(s.dir, "fifo")
	s.check(unix.Mkfifo(fifo, 0o600))
	const head = "listen = '127.0.0.1:0'\nkey = 'fifo'\nlog_format = 'json'\n"
	file := s.write("server.toml", head+fmt.Sprintf("[[peer]]\nkey = %q", s.clientKey))
	awaitReader := func() (w *os.File) {
		s.await("the server to open the FIFO", func() bool {
			w, _ = os.OpenFile(fifo, os.O_WRONLY|unix.O_NONBLOCK, 0)
			return w != nil
		})
		return w
	}

	waiting := s.start(s.command(binary, "server", "--config", file))
	w := awaitReader()
	waiting.signal(syscall.SIGTERM)
	waiting.wantExit(128 + int(syscall.SIGTERM))
	s.check(w.Close())

	server := s.start(s.command(binary, "server", "--config", file))
	w = awaitReader()
	s.check(errors.Join(testnet.Write(w, []byte(s.read(filepath.Join(s.dir, "server.key")))), w.Close()))
	ping := []string{"ping", "--server", server.address(), "--server-key", s.serverKey, "--key", "client.key"}
	s.run(binary, ping...)
	s.write("server.toml", head)
	server.signal(syscall.SIGHUP)
	server.awaitLog("reloaded")
	s.start(s.command(binary, ping...)).wantExit(4)
}

func TestDeadVisitorsGiveTheirSlotsBack(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"-L", "-R"} {
		s := newSite(t)
		target := s.listen()
		server := s.server("--allow", target.Addr().String(), "--allow-listen", "127.0.0.1:0", "--max-connections", "20")
		forwardAddr := s.client(server.address(), flag, "0:"+target.Addr().String()).forwardAddr()
		for range 20 {
			visitor, served := s.connect(forwardAddr, target)
			s.check(visitor.CloseWrite())
			testnet.WantData(t, served, nil, nil)
			s.check(errors.Join(visitor.SetLinger(0), visitor.Close()))
		}
		s.await("the connections to end", func() bool { return strings.Count(server.log(), `"msg":"connection"`) == 20 })
		s.await("a free slot", func() bool {
			visitor := s.own(net.Dial("tcp", forwardAddr))
			s.check(target.SetDeadline(time.Now().Add(time.Second)))
			served, err := target.Accept()
			if err == nil {
				s.wantWorking(visitor, s.own(served, nil))
			}
			return err == nil
		})
	}
}

func TestStdioEndsWhenBothItsPipesHave(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	server, w := s.piped()
	s.check(errors.Join(w.in.Close(), w.out.Close()))
	w.wantExit(6)
	server.awaitLog(`"end":"remote_reset"`)
}

func TestUnitsAllowLookingUpInterfaces(t *testing.T) {
	s := newSite(t)
	for _, role := range []string{"server", "client"} {
		_, families, _ := strings.Cut(s.read("../deploy/keyak-tunnel-"+role+".service"), "\nRestrictAddressFamilies=")
		if line, _, _ := strings.Cut(families, "\n"); !strings.Contains(line, "AF_NETLINK") {
			t.Errorf("%s: the families are %q", role, line)
		}
	}
}
