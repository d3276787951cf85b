package scenario

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/pires/go-proxyproto"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/errno"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// simple returns a server that allows all of loopback, and a route to a target.
func (r *rig) simple(mode endpoint.Mode, clientLines ...string) (testServer, route, target) {
	s, to := r.server(r.peer("a", anywhere)), r.target("127.0.0.1:0")
	return s, r.route(mode, s.addr, to.addr, clientLines...), to
}

func TestAnswerAfterHalfClose(t *testing.T) {
	question, answer := testnet.Data(1, scaled(10)<<20), testnet.Data(2, 1<<20)
	exchange := func(r *rig, mode endpoint.Mode, pause time.Duration) {
		s, rt, to := r.simple(mode)
		for _, swap := range []bool{false, true} {
			first, second := rt.open(to)
			if swap {
				first, second = second, first
			}
			sent := sendAll(first, question)
			testnet.WantData(r.T, second, question, nil)
			r.check(sent())
			time.Sleep(pause)
			sent = sendAll(second, answer)
			testnet.WantData(r.T, first, answer, nil)
			r.check(sent())
		}
		const greeting = len("hello")
		s.awaitLine("connection", "peer:a", "end:closed", "duration:",
			fmt.Sprint("sent:", len(question)+greeting), fmt.Sprint("received:", len(answer)+greeting))
	}
	eachMode(t, func(t *testing.T, mode endpoint.Mode) {
		simulate(t, func(r *rig, _ *fakeNet) { exchange(r, mode, 2*time.Second) })
		r, _ := onLoopback(t)
		exchange(r, mode, 0)
	})
}

func TestHalfClosedConnectionHasNoTimeLimit(t *testing.T) {
	eachMode(t, func(t *testing.T, mode endpoint.Mode) {
		simulate(t, func(r *rig, _ *fakeNet) {
			_, rt, to := r.simple(mode)
			visitor, served := rt.open(to)
			r.check(socket.CloseWrite(visitor))
			testnet.WantData(r.T, served, nil, nil)
			r.check(visitor.SetDeadline(time.Time{}))
			r.check(served.SetDeadline(time.Time{}))
			for _, b := range testnet.Data(1, 360) {
				time.Sleep(time.Second)
				r.check(testnet.Write(served, []byte{b}))
				r.wantNext(visitor, []byte{b})
			}
			r.check(socket.CloseWrite(served))
			testnet.WantData(r.T, visitor, nil, nil)
		})
	})
}

func TestRefusingTargetIsNoCleanEnd(t *testing.T) {
	eachMode(t, func(t *testing.T, mode endpoint.Mode) {
		r, _ := onLoopback(t)
		s, to := r.server(r.peer("a", anywhere)), r.closedPort()
		rt := r.route(mode, s.addr, to)
		rt.wantFailure()
		s.awaitLine("end:refused", to.String()+" refused the connection")
		rt.client.awaitLine(to.String() + " refused the connection")
	})
}

func TestResetPassesThroughAfterTheData(t *testing.T) {
	eachMode(t, func(t *testing.T, mode endpoint.Mode) {
		r, _ := onLoopback(t)
		s, rt, to := r.simple(mode)
		visitor, served := rt.open(to)
		r.check(testnet.Write(served, []byte("half of a download")))
		served.Close()
		testnet.WantData(t, visitor, []byte("half of a download"), errno.ECONNRESET)
		near, far := s.logs, rt.client.logs
		if mode == endpoint.Reverse {
			near, far = far, near
		}
		near.awaitLine("end:reset", errno.ECONNRESET.Error())
		far.awaitLine("reset at the other end")

		visitor, served = rt.open(to)
		visitor.Close()
		r.wantReset(served)
	})
}

func TestCutLinkThatCannotResumeResetsBothApplications(t *testing.T) {
	eachMode(t, func(t *testing.T, mode endpoint.Mode) {
		r, network := onLoopback(t)
		s, rt, to := r.simple(mode, noResume)
		visitor, served := rt.open(to)
		network.cutLinks()
		r.wantReset(visitor, served)
		s.awaitLine("end:link_lost")
		rt.client.awaitLine("link lost")
		rt.open(to)
	})
}

func TestCutLinkFreesApplicationsThatOnlyWrite(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		_, rt, to := r.simple(endpoint.Local, noResume)
		visitor, served := rt.open(to)
		up, down := flood(visitor), flood(served)
		time.Sleep(time.Second)
		network.with(func() { _ = network.links[0].Close() })
		r.within(3*time.Second, "failing both writers", func() { _, _ = up(), down() })
	})
}

func TestFinishedDownloadOutlivesItsLink(t *testing.T) {
	eachMode(t, func(t *testing.T, mode endpoint.Mode) {
		simulate(t, func(r *rig, network *fakeNet) {
			_, rt, to := r.simple(mode)
			visitor, served := rt.open(to)
			data := testnet.Data(1, 200<<10) // more than the socket holds, less than the window
			r.check(socket.CloseWrite(visitor))
			r.check(sendAll(served, data)())
			time.Sleep(time.Second)
			network.with(func() { _ = network.links[0].Close() })
			time.Sleep(patience / 2)
			testnet.WantData(r.T, visitor, data, nil)
		})
	})
}

func TestIPv6AsListenerServerTargetAndRule(t *testing.T) {
	ln, err := net.Listen("tcp", "[::1]:0")
	if err != nil {
		t.Skip("no IPv6 loopback:", err)
	}
	ln.Close()
	r, _ := onLoopback(t)
	to := r.target("[::1]:0")
	s := r.server(set("listen", "[::1]:0"), r.peer("a", set("allow", to.addr), set("allow_listen", "[::1]:*")))
	for _, mode := range []string{"local", "reverse"} {
		forwardAddr := r.client(s.addr, set(mode, "[::1]:0:"+to.addr.String())).forwardAddr()
		if forwardAddr.Host != "::1" {
			t.Errorf("the %s forward listens on %v", mode, forwardAddr)
		}
		r.wantWorking(r.dial(forwardAddr), to.accept())
	}
	r.route(endpoint.SOCKS, s.addr, to.addr).open(to)
	r.route(endpoint.Stdio, s.addr, to.addr).open(to)
}

func TestUnixSocketsAtEveryEnd(t *testing.T) {
	testnet.NeedUnixSockets(t)
	dir := testnet.Must(os.MkdirTemp("", "kt")) // a socket's path is short
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	r, _ := onLoopback(t)
	to := r.target(dir + "/target")
	s := r.server(set("listen", dir+"/server"), r.peer("a", set("allow", to.addr), set("allow_listen", dir+"/*")))
	for _, mode := range []string{"local", "reverse"} {
		c := r.client(s.addr, set(mode, dir+"/"+mode+":"+to.addr.Path))
		visitor, served := r.dial(c.forwardAddr()), to.accept()
		r.wantWorking(visitor, served)
		r.check(sendAll(visitor, []byte("question"))())
		testnet.WantData(t, served, []byte("question"), nil)
		r.check(sendAll(served, []byte("answer"))())
		testnet.WantData(t, visitor, []byte("answer"), nil)
		c.Shutdown()
		r.await("the socket to be removed", func() bool { _, err := os.Lstat(dir + "/" + mode); return err != nil })
	}
	r.route(endpoint.Stdio, s.addr, to.addr).open(to)
}

func TestForwardsShareOneLink(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		s, one, two := r.server(r.peer("a", anywhere)), r.target("127.0.0.1:1"), r.target("127.0.0.1:2")
		c := r.client(s.addr, set("local", "11:127.0.0.1:1", "12:127.0.0.1:2"), set("reverse", "13:127.0.0.1:1"))
		c.forwardAddr()
		r.wantWorking(r.dial(addr("127.0.0.1:11")), one.accept())
		r.wantWorking(r.dial(addr("127.0.0.1:12")), two.accept())
		r.wantWorking(r.dial(addr("127.0.0.1:13")), one.accept())
		if n := network.timesDialled(s.addr); n != 1 {
			r.Errorf("the client made %d links", n)
		}
	})
}

func TestTargetGetsOneProxyHeaderBeforeTheData(t *testing.T) {
	for _, version := range []byte{1, 2} {
		r, network := onLoopback(t)
		versionLine := fmt.Sprint("proxy_protocol_version = ", version)
		told, untold := r.target("127.0.0.1:0"), r.target("127.0.0.1:0")
		s := r.server(versionLine, r.peer("a", anywhere, set("send_proxy_protocol", told.addr)))
		for _, mode := range []endpoint.Mode{endpoint.Reverse, endpoint.Local} {
			lines := []string{versionLine, set("send_proxy_protocol", told.addr)}
			r.route(mode, s.addr, untold.addr, lines...).open(untold)
			visitor := testnet.Must(r.route(mode, s.addr, told.addr, lines...).visit())
			r.check(sendAll(visitor, []byte("data"))())
			known := visitor
			if mode == endpoint.Local {
				known = network.links[len(network.links)-1]
			}
			served := bufio.NewReader(told.accept())
			h, err := proxyproto.Read(served)
			r.check(err)
			if h.Version != version || h.SourceAddr.String() != known.LocalAddr().String() || h.DestinationAddr.String() != known.RemoteAddr().String() {
				t.Errorf("%v: got %+v, want version %d from %v to %v", mode, h, version, known.LocalAddr(), known.RemoteAddr())
			}
			testnet.WantData(t, served, []byte("data"), nil)
		}
	}
}

func TestProxyHeaderForAVisitorWithoutAnAddress(t *testing.T) {
	var header strings.Builder
	none := socket.AddrPort(&net.UnixAddr{})
	if err := socket.SendProxyHeader(&header, 1, none, none); err != nil || header.String() != "PROXY UNKNOWN\r\n" {
		t.Errorf("got %q, %v", header.String(), err)
	}
}

func TestProxyHeadersComeOnlyFromNamedBalancers(t *testing.T) {
	for _, tt := range []struct {
		balancers, header, want string
	}{
		{"192.0.2.0/24", "PROXY TCP4 203.0.113.9 192.0.2.1 4321 7400\r\n", "link up.*remote:203.0.113.9:4321"},
		{"192.0.2.0/24", "", "handshake failed.*proxy protocol signature not present"},
		{"198.51.100.1", "PROXY TCP4 203.0.113.9 192.0.2.1 4321 7400\r\n", "handshake failed.*remote:192.0.2.7"},
		{"198.51.100.1", "", "link up.*remote:192.0.2.7"},
	} {
		simulate(t, func(r *rig, _ *fakeNet) {
			s := r.server(set("accept_proxy_protocol", tt.balancers), r.peer("a"))
			balancer := r.target("127.0.0.1:0")
			r.client(balancer.addr)
			front, back := balancer.accept(), r.dial(s.addr)
			r.check(testnet.Write(back, []byte(tt.header)))
			go func() { _, _ = io.Copy(front, back) }()
			go func() { _, _ = io.Copy(back, front) }()
			s.awaitLine(strings.Split(tt.want, ".*")...)
		})
	}
}
