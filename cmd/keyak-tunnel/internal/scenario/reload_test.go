package scenario

import (
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
)

func TestReloadCutsARemovedPeerAndNobodyElse(t *testing.T) {
	eachMode(t, func(t *testing.T, mode endpoint.Mode) {
		simulate(t, func(r *rig, _ *fakeNet) {
			s, to := r.server(r.peer("a", anywhere), r.peer("b", anywhere)), r.target("127.0.0.1:0")
			a, b := r.route(mode, s.addr, to.addr), r.route(mode, s.addr, to.addr, set("key", "b"))
			visitorA, servedA := a.open(to)
			visitorB, servedB := b.open(to)

			r.check(s.Reload(r.serverConfig(r.peer("b", anywhere))))
			r.within(0, "cutting A", func() { r.wantReset(visitorA, servedA) })
			s.awaitLine("peer:a", "end:cut", "removed the peer")
			if mode == endpoint.Stdio {
				a.wantFailure()
			}
			s.awaitLine("client refused", r.key("a"))
			r.wantWorking(visitorB, servedB)
			b.open(to)
		})
	})
}

func TestReloadCutsOnlyWhatAWithdrawnRuleAllowed(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		network.setName("db.test", "10.0.0.1")
		gone, kept := r.target("10.0.0.1:1"), r.target("127.0.0.1:2")
		all := r.peer("a", set("allow", "10.0.0.0/8:1", "127.0.0.1:2"), set("allow_listen", "127.0.0.1:21-22"))
		s := r.server(all)
		c := r.client(s.addr, set("local", "11:db.test:1", "12:127.0.0.1:2"), set("reverse", "21:10.0.0.1:1", "22:127.0.0.1:2"))
		c.forwardAddr()
		local1, served1 := r.dial(addr("127.0.0.1:11")), gone.accept()
		local2, served2 := r.dial(addr("127.0.0.1:12")), kept.accept()
		reverse1, served3 := r.dial(addr("127.0.0.1:21")), gone.accept()
		reverse2, served4 := r.dial(addr("127.0.0.1:22")), kept.accept()
		time.Sleep(time.Second)

		// What counts is the address that was dialled, not what the name is now.
		network.setName("db.test", "10.1.0.1")
		r.check(s.Reload(r.serverConfig(r.peer("a", set("allow", "10.1.0.0/16:1", "127.0.0.0/8:*"), set("allow_listen", "127.0.0.1:22"), "max_connections = 1"))))
		r.within(0, "the cut", func() { r.wantReset(local1, served1, reverse1, served3) })
		r.wantWorking(local2, served2)
		r.wantWorking(reverse2, served4)
		s.awaitLine("end:cut", "withdrew the rule")
		c.awaitLine("does not allow listening on 127.0.0.1:21")
		if _, err := r.Dial("", "127.0.0.1:21"); err == nil {
			r.Error("the withdrawn port is open")
		}

		r.check(s.Reload(r.serverConfig(all)))
		c.forwardAddr()
		r.wantWorking(r.dial(addr("127.0.0.1:21")), gone.accept())
		if n := network.timesDialled(s.addr); n != 1 {
			r.Errorf("the client made %d links", n)
		}
	})
}

func TestReloadThatOvertakesADialDeniesIt(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		network.setName("db.test", "10.0.0.1", "10.0.0.2")
		network.silence(addr("10.0.0.1:1"))
		to := r.target("10.0.0.2:1")
		s := r.server(r.peer("a", set("allow", "db.test:1")))
		visitor := r.dial(r.client(s.addr, set("local", "0:db.test:1")).forwardAddr())
		time.Sleep(addressStagger / 2)
		r.check(s.Reload(r.serverConfig(r.peer("a"))))
		r.wantReset(visitor, to.accept())
		s.awaitLine("end:denied")
	})
}

func TestReloadChangesTheServersKey(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s, rt, to := r.simple(endpoint.Local)
		visitor, served := rt.open(to)
		newKey := set("server_key", r.key("new"))
		r.check(s.Reload(r.serverConfig(set("key", "new"), set("listen", "127.0.0.1:9"), r.peer("a", anywhere))))
		s.awaitLine("needs a restart", "key:listen")
		r.wantWorking(visitor, served)
		r.client(s.addr).awaitLine("wrong server key")

		r.check(rt.client.Reload(r.clientConfig(s.addr, newKey, set("local", "0:"+to.addr.String()))))
		r.wantReset(visitor, served)
		rt.open(to)
	})
}

func TestClientReloadChangesOnlyTheForwardsThatDiffer(t *testing.T) {
	for _, mode := range []string{"local", "reverse"} {
		simulate(t, func(r *rig, _ *fakeNet) {
			s, one, two := r.server(r.peer("a", anywhere)), r.target("127.0.0.1:1"), r.target("127.0.0.1:2")
			c := r.client(s.addr, set(mode, "11:127.0.0.1:1", "12:127.0.0.1:1", "13:127.0.0.1:1"))
			c.forwardAddr()
			kept, servedKept := r.dial(addr("127.0.0.1:11")), one.accept()
			moved, servedMoved := r.dial(addr("127.0.0.1:12")), one.accept()
			removed, servedRemoved := r.dial(addr("127.0.0.1:13")), one.accept()

			// Port 2 is the target's, so nothing of this may take effect.
			if c.Reload(r.clientConfig(s.addr, set("socks", "14", "2"))) == nil {
				r.Fatal("a reload onto a busy port succeeded")
			}
			r.wantWorking(removed, servedRemoved)

			r.check(c.Reload(r.clientConfig(s.addr, set(mode, "11:127.0.0.1:1", "12:127.0.0.1:2", "14:127.0.0.1:2"))))
			r.wantReset(moved, servedMoved, removed, servedRemoved)
			r.wantWorking(kept, servedKept)
			time.Sleep(time.Second)
			r.wantWorking(r.dial(addr("127.0.0.1:12")), two.accept())
			r.wantWorking(r.dial(addr("127.0.0.1:14")), two.accept())
			if _, err := r.Dial("", "127.0.0.1:13"); err == nil {
				r.Error("the removed forward still listens")
			}
		})
	}
}

func TestClientReloadMovesToAnotherServer(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		_, rt, to := r.simple(endpoint.Local)
		visitor, served := rt.open(to)
		next := r.server(r.peer("a", anywhere))
		r.check(rt.client.Reload(r.clientConfig(next.addr, set("local", "0:"+to.addr.String()))))
		next.awaitLine("link up")
		r.wantWorking(visitor, served)
		rt.open(to)
	})
}
