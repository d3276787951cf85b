package scenario

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// wantListening checks which of the two loopback addresses take visitors on port.
func (r *rig) wantListening(network *fakeNet, port uint16, ipv4, ipv6 bool) {
	r.Helper()
	for host, want := range map[string]bool{"127.0.0.1": ipv4, "::1": ipv6} {
		network.with(func() {
			if got := network.listeners[endpoint.Addr{Host: host, Port: port}] != nil; got != want {
				r.Errorf("listening on %s, port %d: got %v, want %v", host, port, got, want)
			}
		})
	}
}

func TestLocalhostIsBothLoopbacks(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		s, to := r.server(set("listen", "localhost:7400"), set("admin", "localhost:9090"), r.peer("a", anywhere)), r.target("127.0.0.1:1")
		r.target("[::1]:14")
		c := r.client(addr("[::1]:7400"), set("socks", "localhost:0"),
			set("local", "localhost:11:127.0.0.1:1", "12:127.0.0.1:1", "127.0.0.1:13:127.0.0.1:1", "14:127.0.0.1:1"))
		r.wantWorking(r.dial(addr("[::1]:11")), to.accept())
		for _, port := range []uint16{s.addr.Port, 9090, 11, 12, c.Addrs()[4].Port} {
			r.wantListening(network, port, true, true)
		}
		r.wantListening(network, 13, true, false)
		c.awaitLine("localhost is IPv4 alone", "[::1]:14")

		// A forward that names ::1 gets it, also from one that has it.
		r.check(c.Reload(r.clientConfig(s.addr, set("local", "11:127.0.0.1:2", "[::1]:11:127.0.0.1:1", "127.0.0.1:12:127.0.0.1:1", "13:127.0.0.1:1"))))
		r.wantWorking(r.dial(addr("[::1]:11")), to.accept())
		r.wantListening(network, 12, true, false)
		r.wantListening(network, 13, true, true)
		c.Shutdown()
		r.wantListening(network, 13, false, false)
	})
}

func TestReverseLocalhostTakesWhatTheRulesAllow(t *testing.T) {
	for _, tt := range []struct {
		rules      []string
		ipv4, ipv6 bool
	}{
		{[]string{"localhost:80"}, true, false},
		{[]string{"127.0.0.0/8:*"}, true, false},
		{[]string{"[::1]:80"}, false, true},
		{[]string{"localhost:80", "[::1]:80"}, true, true},
		{[]string{"*:80"}, true, true},
	} {
		simulate(t, func(r *rig, network *fakeNet) {
			s, to := r.server(r.peer("a", set("allow_listen", tt.rules...))), r.target("127.0.0.1:1")
			c := r.client(s.addr, set("reverse", "localhost:80:127.0.0.1:1"))
			r.wantWorking(r.dial(c.forwardAddr()), to.accept())
			r.wantListening(network, 80, tt.ipv4, tt.ipv6)
		})
	}
}

func TestWithdrawingOneLoopbackSparesTheOther(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		s, to := r.server(r.peer("a", set("allow_listen", "*:80"))), r.target("127.0.0.1:1")
		visitor4, served4 := r.dial(r.client(s.addr, set("reverse", "80:127.0.0.1:1")).forwardAddr()), to.accept()
		visitor6, served6 := r.dial(addr("[::1]:80")), to.accept()
		r.wantWorking(visitor6, served6)
		r.check(s.Reload(r.serverConfig(r.peer("a", set("allow_listen", "localhost:80")))))
		r.wantReset(visitor6, served6)
		time.Sleep(time.Second)
		r.wantWorking(visitor4, served4)
		r.wantListening(network, 80, true, false)
	})
}

func TestEachEndGivesItsSocketsItsMode(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows has no modes")
	}
	r, network := onLoopback(t)
	dir := testnet.Must(os.MkdirTemp("", "sock")) // t.TempDir can be too long for a socket
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	path := func(name string) string { return filepath.Join(dir, name) }
	want := func(modes map[string]fs.FileMode) {
		t.Helper()
		for name, mode := range modes {
			if got := testnet.Must(os.Stat(path(name))).Mode().Perm(); got != mode {
				t.Errorf("%s has mode %o, want %o", name, got, mode)
			}
		}
	}
	peer := r.peer("a", set("allow_listen", path("*")))
	s := r.server(set("socket_mode", "0660"), set("admin", path("admin")), peer)
	forwards := strings.Join([]string{set("local", path("L")+":db:1"), set("socks", path("D")), set("reverse", path("R")+":db:1")}, "\n")
	c := r.client(s.addr, forwards, noResume, set("socket_mode", "666"))
	c.forwardAddr()
	want(map[string]fs.FileMode{"L": 0o666, "D": 0o666, "R": 0o660, "admin": 0o600})

	network.cutLinks()
	r.await("the forward to open again", func() bool { return len(s.lines("reverse forward open")) == 2 })
	want(map[string]fs.FileMode{"R": 0o660})

	r.check(s.Reload(r.serverConfig(set("admin", path("admin")), peer)))
	r.check(c.Reload(r.clientConfig(s.addr, forwards)))
	want(map[string]fs.FileMode{"L": 0o600, "D": 0o600, "R": 0o600})
}

func TestStandbyIsQuietAndGetsThePortAtOnce(t *testing.T) {
	for _, wait := range []time.Duration{time.Second, 10*time.Minute + 30*time.Second} {
		simulate(t, func(r *rig, _ *fakeNet) {
			s, to := r.server(r.peer("a", anywhere, "max_listeners = 1")), r.target("127.0.0.1:1")
			standby := r.client(s.addr, set("reverse", "80:127.0.0.1:1"))
			port := standby.forwardAddr()
			holder := r.client(s.addr, set("reverse", "80:127.0.0.1:2"))
			time.Sleep(wait)
			if err := standby.Ready(); err == nil || holder.Ready() != nil {
				r.Errorf("the standby says %v, and the holder %v", err, holder.Ready())
			}
			// A newcomer displaces the holder, and the standby does not come between.
			newcomer := r.client(s.addr, set("reverse", "80:127.0.0.1:2"))
			newcomer.forwardAddr()
			holder.Shutdown()

			newcomer.Shutdown()
			time.Sleep(time.Millisecond)
			r.wantWorking(r.dial(port), to.accept())
			for _, l := range []logs{s.logs, standby.logs} {
				if len(l.lines("refused")) > 0 || len(l.lines("standing by")) > 1 {
					r.Errorf("standing by is not quiet: %q", l.lines())
				}
			}
		})
	}
}

func TestRefusedReverseForwardIsLoggedOnce(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s := r.server(r.peer("a", anywhere))
		r.target("127.0.0.1:80")
		c := r.client(s.addr, set("reverse", "80:db:1", "*:81:db:1"))
		time.Sleep(10 * time.Minute)
		if a, b := len(s.lines("forward refused")), len(c.lines("forward refused")); a != 2 || b != 2 {
			r.Errorf("%d lines at the server and %d at the client, want 2 each", a, b)
		}
		if err := c.Ready(); !strings.Contains(fmt.Sprint(err), "in use at the server") {
			r.Errorf("the client is not ready because of %v", err)
		}
	})
}

func (r *rig) wantStatus(err error, want wire.Status) {
	r.Helper()
	if refusal, ok := errors.AsType[*wire.Refusal](err); !ok || refusal.Status != want {
		r.Errorf("got %v, want %v", err, want)
	}
}

func TestListenerNumbers(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s := r.server(r.peer("a", anywhere))
		session := r.rawLink(s.addr)
		listen := func(number uint32) wire.Message {
			return wire.Message{Type: wire.Listen, Address: "127.0.0.1:0", Listener: number}
		}
		_, _, err := request.Send(r.Context(), session, listen(0))
		r.wantStatus(err, wire.Failed)
		first, _, err := request.Send(r.Context(), session, listen(7))
		r.check(err)
		_, _, err = request.Send(r.Context(), session, listen(7))
		r.wantStatus(err, wire.Failed)
		_, _, err = request.Send(r.Context(), r.rawLink(s.addr), listen(7))
		r.check(err)

		r.check(first.CloseWrite())
		<-first.Context().Done()
		_, _, err = request.Send(r.Context(), session, listen(7))
		r.check(err)
	})
}

func TestServerWithdrawsThePortsOfALinkThatGoesAway(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		session := r.rawLink(r.server(r.peer("a", anywhere)).addr)
		stream, _, err := request.Send(r.Context(), session, wire.Message{Type: wire.Listen, Address: "127.0.0.1:80", Listener: 1})
		r.check(err)
		wait := testnet.Async(func() error { return session.Session.Shutdown(r.Context()) })
		_, err = wire.ReadReply(stream)
		r.wantStatus(err, wire.GoingAway)
		r.wantListening(network, 80, false, false)
		stream.Close()
		r.check(wait())
	})
}

func TestSilentResolverHoldsUpNeitherVisitorsNorAStop(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		network.setName("here.test", "fd00::1", "10.0.0.1")
		s, to := r.server(r.peer("a", anywhere)), r.target("127.0.0.1:1")
		const forward = "here.test:11:127.0.0.1:1"
		c := r.client(s.addr, set("local", forward))
		cfg := r.clientConfig(s.addr, set("local", forward, silentName+":12:db:1"))
		reload := testnet.Async(func() error { return c.Reload(cfg) })
		time.Sleep(time.Second)
		r.within(time.Second, "a visit and a stop", func() {
			r.wantWorking(r.dial(addr("10.0.0.1:11")), to.accept())
			c.Shutdown()
			if reload() == nil {
				r.Error("the reload succeeded")
			}
		})
	})
}
