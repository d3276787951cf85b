//go:build unix

package integration

import (
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

func TestKeysChangeBehindAHAProxyThatSetsACookie(t *testing.T) {
	s := newSite(t)
	target := s.listen()
	config := `
global
    maxconn 100
listen tunnel
    mode http
    timeout connect 5s
    timeout client 1m
    timeout server 1m
    bind fd@3
    balance leastconn
    cookie SRV insert indirect nocache
`
	for i := range 2 {
		server := s.webServer("ws://127.0.0.1:0/t", "--allow", target.Addr().String())
		config += fmt.Sprintf("    server s%d %s cookie s%[1]d\n", i, hostOf(server.address()))
	}
	cmd := s.command(s.tool("haproxy"), "-db", "-f", s.write("haproxy.cfg", config))
	front := s.inherit(cmd)
	s.start(cmd)
	client := s.client("ws://"+front+"/t", "--links", "1", "--rekey-interval", "1s", "-L", "0:"+target.Addr().String())
	visitor, served := s.connect(client.forwardAddr(), target)
	client.awaitNthLog(3, "link rekeyed")
	s.wantWorking(visitor, served)
	if failed := client.logged("not rekeyed"); len(failed) > 0 {
		t.Errorf("the client logged %q", failed)
	}
}

// A gateway resets the link of a stopped client, and turns it away for a while after it has
// woken. The server sees only silence.
func TestStoppedClientTakesAResetForNoDeadServer(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	target := s.listen()
	server := s.server("--allow", target.Addr().String(), "--resume-grace", "1m")
	var closed atomic.Bool
	links := make(chan *net.TCPConn, 100)
	gateway := s.serve(s.listen(), func(near *net.TCPConn) {
		if closed.Load() {
			return
		}
		if far, err := net.Dial("tcp", server.address()); err == nil {
			defer far.Close()
			links <- near
			go func() { _, _ = io.Copy(near, far) }()
			_, _ = io.Copy(far, near)
		}
	})
	client := s.client(gateway, "--links", "1", "--resume-grace", "500ms", "-L", "0:"+target.Addr().String())
	visitor, served := s.connect(client.forwardAddr(), target)

	client.signal(syscall.SIGSTOP)
	time.Sleep(7 * time.Second)
	closed.Store(true)
	s.check((<-links).Close())
	client.signal(syscall.SIGCONT)
	time.Sleep(2 * time.Second)
	closed.Store(false)
	s.wantWorking(visitor, served)
}
