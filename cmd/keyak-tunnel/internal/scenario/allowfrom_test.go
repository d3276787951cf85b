package scenario

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/flow"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// allowFrom reloads the end that listens in mode, with a new allow_from.
func (r *rig) allowFrom(mode endpoint.Mode, s testServer, c testClient, forward, network string) {
	r.Helper()
	if mode == endpoint.Reverse {
		r.check(s.Reload(r.serverConfig(r.peer("a", anywhereUDP, set("allow_from", network)))))
	} else {
		r.check(c.Reload(r.clientConfig(s.addr, forward, set("allow_from", network))))
	}
}

// ends returns the logs of the end that listens in mode, and of the other.
func ends(mode endpoint.Mode, s testServer, c testClient) (near, far logs) {
	if mode == endpoint.Reverse {
		return s.logs, c.logs
	}
	return c.logs, s.logs
}

func TestAllowFromLimitsConnections(t *testing.T) {
	simulateModes(t, func(r *rig, _ *fakeNet, mode endpoint.Mode) {
		s, to := r.server(r.peer("a", anywhereUDP)), r.target("127.0.0.1:0")
		rt := r.route(mode, s.addr, to.addr)
		forward := set(mode.String(), "0:"+to.addr.String())
		if mode == endpoint.SOCKS {
			forward = set("socks", "0")
		}
		visitor, served := rt.open(to)
		r.allowFrom(mode, s, rt.client, forward, "192.0.2.0/24")
		r.wantWorking(visitor, served)
		rt.open(to)

		r.allowFrom(mode, s, rt.client, forward, "192.0.2.8")
		r.wantReset(visitor, served)
		time.Sleep(time.Second)
		near, far := ends(mode, s, rt.client)
		before := far.Len()
		for range 100 {
			rt.wantFailure()
		}
		time.Sleep(time.Second)
		to.wantNoVisitor()
		if lines := len(near.lines("end:denied", "allow_from")); lines == 0 || lines > 20 || far.Len() != before {
			r.Errorf("the refusals left %d lines here, and %d at the far end", lines, far.Len()-before)
		}
	})
}

func TestAllowFromLimitsFlows(t *testing.T) {
	simulateModes(t, func(r *rig, _ *fakeNet, mode endpoint.Mode) {
		s := r.server(r.peer("a", anywhereUDP))
		rt := r.udpRoute(mode, s.addr)
		r.allowFrom(mode, s, rt.testClient, rt.forward, visitorHost)
		visitor := rt.visitor(visitorHost)
		source := visitor.exchange(rt.target, ping)

		near, far := ends(mode, s, rt.testClient)
		before, stranger := far.Len(), rt.visitor("192.0.2.8")
		for range 100 {
			stranger.send(ping)
		}
		rt.target.wantNothing()
		if denied := dropped(flow.Denied, s.Metrics, rt.Metrics); denied != 100 || near.Len() > 20 || far.Len() != before {
			r.Errorf("%d were counted; there are %d lines here, and %d new ones at the far end", denied, near.Len(), far.Len()-before)
		}

		r.allowFrom(mode, s, rt.testClient, rt.forward, "192.0.2.8")
		near.awaitLine("flow ", "end:cut")
		visitor.send(ping)
		r.check(rt.target.conn.Send(socket.Datagram{Data: ping, Remote: source}))
		rt.target.wantNothing()
		visitor.wantNothing()
	})
}

func TestAllowFromIsEachPeersOwn(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s, to := r.server(r.peer("a", anywhere, set("allow_from", "10.0.0.0/8")), r.peer("b", anywhere)), r.target("127.0.0.1:0")
		r.route(endpoint.Reverse, s.addr, to.addr).wantFailure()
		r.route(endpoint.Reverse, s.addr, to.addr, set("key", "b")).open(to)
		r.route(endpoint.Local, s.addr, to.addr).open(to) // it says nothing of where the peer itself is
	})
}

func TestUnixSocketHasNoAllowFromAndNoUDPRelay(t *testing.T) {
	testnet.NeedUnixSockets(t)
	r, _ := onLoopback(t)
	s, to := r.server(r.peer("a", anywhereUDP)), r.target("127.0.0.1:0")
	c := r.client(s.addr, set("allow_from", "10.0.0.0/8"), set("socks", filepath.Join(r.dir, "s")), set("local", filepath.Join(r.dir, "l")+":"+to.addr.String()))
	r.wantWorking(r.dial(c.forwardAddr()), to.accept())
	visitor := r.dial(c.Addrs()[1])
	r.check(sendAll(visitor, []byte("\x05\x01\x00"+"\x05\x03\x00\x01\x00\x00\x00\x00\x00\x00"))())
	r.wantNext(visitor, []byte("\x05\x00"+"\x05\x07"))
}
