package integration

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/internal/testkit/wan"
)

// commandOn is command for a program that runs on host.
func (s *site) commandOn(host *wan.Host, program string, args ...string) *exec.Cmd {
	inside := host.Command(program, args...)
	return s.command(inside.Path, inside.Args[1:]...)
}

func TestSSHAndADownloadSurviveABlackoutAndANewAddress(t *testing.T) {
	s := newSite(t)
	ssh, curl := s.tool("ssh"), s.tool("curl")
	network := wan.ForTest(t, wan.Link{RTT: 30 * time.Millisecond, Mbit: 50})
	listen := func() net.Listener { return testnet.Must(network.Server.Listen("tcp", "127.0.0.1:0")) }

	// The web server sends a part whenever it is asked to.
	parts := make(chan []byte, 1)
	web := s.serve(listen(), func(conn *net.TCPConn) {
		_, _ = conn.Read(make([]byte, 4096))
		_, _ = fmt.Fprint(conn, "HTTP/1.0 200 OK\r\n\r\n")
		for {
			select {
			case part := <-parts:
				if part == nil || testnet.Write(conn, part) != nil {
					return
				}
			case <-t.Context().Done():
				return
			}
		}
	})
	shell, at := s.sshd(listen()), network.Server.Addr().String()+":7400"
	server := s.start(s.commandOn(network.Server, binary, s.serverArgs("--listen", at, "--allow", "127.0.0.1:*", "--link-timeout", "10s")...))
	server.address()
	client := s.start(s.commandOn(network.Client, binary, s.clientArgs(at, "--links", "1", "-L", "0:"+web)...))

	cmd := s.commandOn(network.Client, curl, "-sSN", "http://"+client.forwardAddr())
	downloaded := testnet.Must(cmd.StdoutPipe())
	download := s.start(cmd)
	cmd = s.commandOn(network.Client, ssh, s.sshArgs(at, shell)...)
	typed, echoed := testnet.Must(cmd.StdinPipe()), testnet.Must(cmd.StdoutPipe())
	session := s.start(cmd)
	defer time.AfterFunc(3*patience, func() { _, _ = downloaded.Close(), echoed.Close() }).Stop()

	for i, trouble := range []func(){
		func() {},
		func() { // for longer than the server's link_timeout
			network.Blackout(true)
			time.Sleep(14 * time.Second)
			network.Blackout(false)
		},
		func() { s.check(network.MoveClient()) },
	} {
		part, keys := testnet.Data(byte(i), 2<<20), testnet.Data(byte(i), 20<<10)
		parts <- part
		s.wantNext(downloaded, part[:1000]) // the rest is on its way
		s.check(testnet.Write(typed, keys))
		trouble()
		began := time.Now()
		s.wantNext(echoed, keys)
		s.wantNext(downloaded, part[1000:])
		t.Logf("all had arrived %v after step %d", time.Since(began).Round(time.Millisecond), i)
	}
	parts <- nil
	s.check(typed.Close())
	download.wantExit(0)
	session.wantExit(0)
	server.awaitLog("link back", `"remote":"`+network.Client.Addr().String())
	if n := strings.Count(server.log(), "link up"); n != 2 {
		t.Errorf("%d links came up, want one for each program", n)
	}
}

func (s *site) wantNext(r io.Reader, want []byte) {
	s.Helper()
	got := make([]byte, len(want))
	if n, err := io.ReadFull(r, got); err != nil || !bytes.Equal(got, want) {
		s.Fatalf("read %d bytes and %v, and they are not the %d that were sent", n, err, len(want))
	}
}
