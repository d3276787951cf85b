//go:build unix

package integration

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func eachEnd(t *testing.T, test func(s *site, end *process, forwardAddr string, target *net.TCPListener)) {
	for _, flag := range []string{"-L", "-R"} {
		for i, name := range []string{"server", "client"} {
			t.Run(name+flag, func(t *testing.T) {
				s := newSite(t)
				target := s.listen()
				server, client := s.tunnel(flag, target.Addr().String())
				test(s, []*process{server, client}[i], client.forwardAddr(), target)
			})
		}
	}
}

func TestKillingEitherEndResetsBothApplications(t *testing.T) {
	eachEnd(t, func(s *site, end *process, forwardAddr string, target *net.TCPListener) {
		visitor, served := s.connect(forwardAddr, target)
		end.signal(syscall.SIGKILL)
		s.wantReset(visitor, served)
	})
}

func TestSIGTERMLetsATransferFinish(t *testing.T) {
	data := testnet.Data(1, 8<<20)
	eachEnd(t, func(s *site, end *process, forwardAddr string, target *net.TCPListener) {
		visitor, served := s.connect(forwardAddr, target)
		end.signal(syscall.SIGTERM)
		end.awaitLog("draining")
		sent := testnet.Async(func() error { return errors.Join(testnet.Write(served, data), served.CloseWrite()) })
		s.check(visitor.CloseWrite())
		testnet.WantData(s.T, visitor, data, nil)
		testnet.WantData(s.T, served, nil, nil)
		s.check(sent())
		end.wantExit(0)
	})
}

func TestSecondSignalExitsAtOnce(t *testing.T) {
	eachEnd(t, func(s *site, end *process, forwardAddr string, target *net.TCPListener) {
		visitor, served := s.connect(forwardAddr, target)
		end.signal(syscall.SIGTERM)
		end.awaitLog("draining")
		end.signal(syscall.SIGINT)
		end.wantExit(128 + int(syscall.SIGINT))
		s.wantReset(visitor, served)
	})
}

func TestSIGHUP(t *testing.T) {
	s := newSite(t)
	target, otherKey := s.listen(), s.keygen("other.key")
	head := "listen = '127.0.0.1:0'\nkey = 'server.key'\nlog_format = 'json'\n"
	peer := func(name, key string) string {
		return fmt.Sprintf("[[peer]]\nname = %q\nkey = %q\nallow = [%q]\n", name, key, target.Addr())
	}
	server := s.start(s.command(binary, "server", "--config", s.write("server.toml", head+peer("a", otherKey)+peer("b", s.clientKey))))
	forward := "0:" + target.Addr().String()
	a := s.start(s.command(binary, "client", "--config", s.write("a.toml", fmt.Sprintf(
		"server = %q\nserver_key = %q\nkey = 'other.key'\nlocal = %q\nlog_format = 'json'", server.address(), s.serverKey, forward))))
	b := s.client(server.address(), "-L", forward)
	visitorA, servedA := s.connect(a.forwardAddr(), target)
	visitorB, servedB := s.connect(b.forwardAddr(), target)

	s.write("server.toml", head+peer("b", s.clientKey))
	server.signal(syscall.SIGHUP)
	s.wantReset(visitorA, servedA)
	a.awaitLog("no link", "--peer "+otherKey)
	s.wantWorking(visitorB, servedB)

	s.write("server.toml", head+peer("a", otherKey)+"alow = []")
	server.signal(syscall.SIGHUP)
	server.awaitLog("reload failed", "server.toml:8: alow: unknown key")
	s.wantWorking(visitorB, servedB)
	s.connect(b.forwardAddr(), target)
	s.start(s.command(binary, "ping", "--config", "a.toml")).wantExit(4)

	// A client reads its key file again.
	s.write("other.key", s.read(filepath.Join(s.dir, "client.key")))
	a.signal(syscall.SIGHUP)
	a.awaitLog("reloaded")
	s.await("the new key", func() bool { return strings.Count(a.log(), "link up") == 2 })
	s.connect(a.forwardAddr(), target)
}

func TestSystemdIsToldOfEachState(t *testing.T) {
	s := newSite(t)
	systemd := testnet.Must(net.ListenPacket("unixgram", filepath.Join(s.dir, "notify")))
	defer func() { _ = systemd.Close() }()
	s.check(systemd.SetDeadline(time.Now().Add(patience)))
	want := func(state string) {
		t.Helper()
		message := make([]byte, 100)
		if n, _, err := systemd.ReadFrom(message); !strings.HasPrefix(string(message[:n]), state) {
			t.Fatalf("got %q, %v; want %s", message[:n], err, state)
		}
	}
	for _, args := range [][]string{s.serverArgs(), s.clientArgs("./no-server", "-D", "0")} {
		cmd := s.command(binary, args...)
		cmd.Env = append(cmd.Env, "NOTIFY_SOCKET="+systemd.LocalAddr().String())
		p := s.start(cmd)
		want("READY=1")
		p.signal(syscall.SIGHUP)
		want("RELOADING=1")
		want("READY=1")
		p.signal(syscall.SIGTERM)
		want("STOPPING=1")
		p.wantExit(0)
	}
}

func TestDrainingServerIsHealthyButNotReady(t *testing.T) {
	s := newSite(t)
	target := s.listen()
	server := s.server("--allow", target.Addr().String(), "--admin", "127.0.0.1:0")
	s.connect(s.client(server.address(), "-L", "0:"+target.Addr().String()).forwardAddr(), target)
	status := func(path string) int {
		resp, err := http.Get("http://" + server.awaitLog("admin listening").Address + path)
		s.check(err)
		defer resp.Body.Close()
		return resp.StatusCode
	}
	server.signal(syscall.SIGTERM)
	s.await("/readyz to fail", func() bool { return status("/readyz") == http.StatusServiceUnavailable })
	if got := status("/healthz"); got != http.StatusOK {
		t.Errorf("/healthz: got %d", got)
	}
}

func TestListenersSurviveRunningOutOfDescriptors(t *testing.T) {
	acceptor := map[string]int{"-L": 1, "-R": 0} // the end that accepts visitors
	for flag, starved := range acceptor {
		s := newSite(t)
		data := testnet.Data(1, transferSize)
		target, _ := s.echoTarget()
		var ends [2]*process
		launch := func(i int, args []string) {
			limit := map[bool]string{true: "ulimit -n 32; "}[i == starved]
			ends[i] = s.start(s.command("sh", append([]string{"-c", limit + `exec "$@"`, "sh", binary}, args...)...))
		}
		launch(0, s.serverArgs("--allow", target, "--allow-listen", "127.0.0.1:0"))
		launch(1, s.clientArgs(ends[0].address(), flag, "0:"+target))
		forwardAddr := ends[1].forwardAddr()
		s.check(exchange(forwardAddr, data))

		var crowd []*net.TCPConn
		for range 60 {
			crowd = append(crowd, s.own(net.Dial("tcp", forwardAddr)))
		}
		ends[starved].awaitLog("cannot accept", "too many open files")
		for _, conn := range crowd {
			s.check(finishExchange(conn, data))
		}
		s.run(binary, "ping", "--server", ends[0].address(), "--server-key", s.serverKey, "--key", "client.key")
	}
}

func TestSocketOfAKilledProcessIsCleared(t *testing.T) {
	s := newSite(t)
	for range 2 {
		client := s.client("./no-server", "-D", "./socks")
		client.forwardAddr()
		client.signal(syscall.SIGKILL)
		client.wantExit(-1)
	}
}

// A piped is a -W client with its pipes, and the target's end of its connection.
type piped struct {
	*process
	in     io.WriteCloser
	out    *os.File
	served *net.TCPConn
}

func (s *site) piped() (server *process, w piped) {
	target := s.listen()
	server = s.server("--allow", target.Addr().String())
	cmd := s.command(binary, s.clientArgs(server.address(), "-W", target.Addr().String())...)
	out, stdout, err := os.Pipe()
	s.check(errors.Join(err, out.SetDeadline(time.Now().Add(patience))))
	s.Cleanup(func() { _ = out.Close() })
	cmd.Stdout, w.out = stdout, out
	w.in = testnet.Must(cmd.StdinPipe())
	w.process = s.start(cmd)
	s.check(stdout.Close())
	w.served = s.accept(target)
	s.check(testnet.Write(w.served, []byte{1}))
	s.check(testnet.ReadByte(out))
	return server, w
}

func TestStdioIntoASlowPipe(t *testing.T) {
	s := newSite(t)
	server, w := s.piped()
	data := testnet.Data(1, 200<<10) // more than a pipe holds
	s.check(errors.Join(w.in.Close(), testnet.Write(w.served, data), w.served.CloseWrite()))
	// Nothing is read until the server has finished and left.
	server.awaitLog(`"end":"closed"`)
	server.signal(syscall.SIGTERM)
	server.wantExit(0)
	testnet.WantData(t, w.out, data, nil)
	w.wantExit(0)
}

func TestStdioSendsOnAfterItsOutputHasEnded(t *testing.T) {
	s := newSite(t)
	_, w := s.piped()
	s.check(w.served.CloseWrite())
	testnet.WantData(t, w.out, nil, nil)
	data := testnet.Data(1, 10<<20)
	sent := testnet.Async(func() error {
		_, err := io.Copy(w.in, bytes.NewReader(data))
		return errors.Join(err, w.in.Close())
	})
	testnet.WantData(t, w.served, data, nil)
	s.check(sent())
	w.wantExit(0)
}

func TestStdioReportsACut(t *testing.T) {
	for name, cut := range map[string]func(*process, piped) error{
		"target resets": func(_ *process, w piped) error { return errors.Join(w.served.SetLinger(0), w.served.Close()) },
		"server dies":   func(server *process, _ piped) error { return server.cmd.Process.Kill() },
		"reader leaves": func(_ *process, w piped) error { return errors.Join(w.out.Close(), testnet.Write(w.served, []byte{1})) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			server, w := s.piped()
			s.check(cut(server, w))
			if w.wantExit(6); !strings.Contains(w.log(), "the connection was cut") {
				t.Errorf("it printed %q", w.log())
			}
			if name != "target resets" {
				s.wantReset(w.served)
			}
		})
	}
}
