package scenario

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/client"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/mux"
)

func TestUnlistedTargetsAreDenied(t *testing.T) {
	eachMode(t, func(t *testing.T, mode endpoint.Mode) {
		simulate(t, func(r *rig, network *fakeNet) {
			s := r.server(r.peer("a", set("allow", "127.0.0.1:1"), set("allow_listen", "127.0.0.1:1")), r.peer("b", anywhere))
			to := r.target("127.0.0.1:2")
			rt := r.route(mode, s.addr, to.addr)
			if mode == endpoint.Reverse {
				rt.client.awaitLine("does not allow listening on 127.0.0.1:0")
				s.awaitLine("peer:a", "--allow-listen 127.0.0.1:0")
				if rt.client.Ready() == nil || len(s.lines("reverse forward open")) > 0 {
					r.Error("the forward is open")
				}
			} else {
				rt.wantFailure()
				rt.client.awaitLine("does not allow connecting to 127.0.0.1:2")
				s.awaitLine("peer:a", "end:denied", "--allow 127.0.0.1:2")
			}
			if network.timesDialled(to.addr) > 0 {
				r.Error("the target was dialled")
			}
		})
	})
}

func TestWithoutPeersNobodyGetsIn(t *testing.T) {
	for _, removed := range []bool{false, true} {
		simulate(t, func(r *rig, _ *fakeNet) {
			var s testServer
			if removed {
				s = r.server(r.peer("a", anywhere))
				r.check(s.Reload(r.serverConfig()))
			} else {
				s = r.server()
			}
			to := r.target("127.0.0.1:1")
			c := r.client(s.addr, set("local", "11:127.0.0.1:1"))
			r.within(longestPause, "refusing the visitor", func() { r.wantReset(r.dial(c.Addrs()[0])) })
			c.awaitLine("end:no_link", "--peer "+r.key("a"))
			s.awaitLine("client refused", "--peer "+r.key("a"))
			to.wantNoVisitor()

			r.check(s.Reload(r.serverConfig(r.peer("a", anywhere))))
			r.wantWorking(r.dial(c.Addrs()[0]), to.accept())
		})
	}
}

func TestAddressRulesHoldForTheAddressDialled(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		inside, outside := r.target("10.0.0.5:22"), r.target("192.0.2.5:22")
		s := r.server(r.peer("a", set("allow", "10.0.0.0/8:22")))
		rt := r.route(endpoint.SOCKS, s.addr, endpoint.Addr{Host: "db.test", Port: 22})

		network.setName("db.test", "192.0.2.5", "10.0.0.5")
		rt.open(inside)
		network.setName("db.test", "192.0.2.5")
		rt.wantFailure()
		s.awaitLine("end:denied", "resolves to [192.0.2.5]")
		network.setName("db.test")
		rt.wantFailure()
		s.awaitLine("end:denied", "no such host")
		r.route(endpoint.SOCKS, s.addr, endpoint.Addr{Host: "other.test", Port: 23}).wantFailure()

		if network.timesDialled(outside.addr) > 0 || slices.Contains(network.lookups, "other.test") {
			r.Errorf("the server dialled %v and looked up %v", network.dials, network.lookups)
		}
		if lines := slices.Concat(rt.client.lines("192.0.2.5"), rt.client.lines("resolver.test")); len(lines) > 0 {
			r.Errorf("the client learned of the server's network: %q", lines)
		}
	})
}

func TestSOCKSRepliesNameTheCause(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		s := r.server(r.peer("a", set("allow", "*:1")))
		network.silence(addr("10.0.0.1:1"))
		for to, want := range map[string]string{
			"127.0.0.1:2": "not allowed", "127.0.0.1:1": "connection refused",
			"none.test:1": "host unreachable", "10.0.0.1:1": "host unreachable",
		} {
			if _, err := r.route(endpoint.SOCKS, s.addr, addr(to)).visit(); err == nil || !strings.Contains(err.Error(), want) {
				r.Errorf("%s: got %v, want %q", to, err, want)
			}
		}
	})
}

func TestConnectionLimits(t *testing.T) {
	for _, mode := range []endpoint.Mode{endpoint.Local, endpoint.Reverse} {
		for _, at := range [][2]string{{"max_connections = 2", ""}, {"", "max_connections = 2"}} {
			simulate(t, func(r *rig, _ *fakeNet) {
				s, to := r.server(r.peer("a", anywhere, at[0])), r.target("127.0.0.1:0")
				rt := r.route(mode, s.addr, to.addr, at[1])
				rt.open(to)
				visitor, served := rt.open(to)
				rt.wantFailure()
				to.wantNoVisitor()
				r.await("the limit's name", func() bool {
					return len(s.lines("end:over_limit", "max_connections = 2"))+len(rt.client.lines("end:over_limit", "max_connections = 2")) > 0
				})
				visitor.Close()
				r.wantReset(served)
				time.Sleep(time.Second)
				rt.open(to)
			})
		}
	}
}

func TestLinkAndListenerLimits(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s := r.server(r.peer("a", anywhere, "max_links = 1", "max_listeners = 1"))
		first := r.client(s.addr, set("reverse", "11:127.0.0.1:1", "12:127.0.0.1:1"))
		first.awaitLine("reverse forward refused", "max_listeners = 1")
		second := r.client(s.addr, set("local", "13:127.0.0.1:1"))
		second.awaitLine("no link", "max_links = 1")
		s.awaitLine("link refused", "max_links = 1")
		first.Shutdown()
		second.forwardAddr()
	})
}

func TestKeysThatDoNotMatch(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		for _, name := range []string{"psk1", "psk2", "bare"} {
			r.check(os.WriteFile(filepath.Join(r.dir, name), []byte(r.key(name+".pem")), 0o600))
		}
		r.key("new")
		s := r.server(set("key", "new"), set("old_key", "server"), set("psk", "psk1"), r.peer("a"), r.peer("bare.pem"))
		for want, lines := range map[string][]string{
			"IKpsk2":                    {set("psk", "psk1")},
			"XXpsk3":                    {set("psk", "psk1"), set("server_key", r.key("new"), r.key("other"))},
			"requires a pre-shared key": {},
			"different pre-shared keys": {set("psk", "psk2")},
			"wrong server key":          {set("psk", "psk1"), set("server_key", r.key("other"))},
			"refused":                   {set("psk", "psk1"), set("key", "bare")},
		} {
			pong, err := client.Ping(r.Context(), r.clientConfig(s.addr, lines...), r.network, unlogged(), s.Addrs()[0])
			link, failed := errors.AsType[*client.LinkError](err)
			if failed && (!link.Keys() || !strings.Contains(err.Error(), want)) || !failed && (pong.Pattern != want || pong.Version != "v-test") {
				r.Errorf("got %+v, %v; want %q", pong, err, want)
			}
		}
		s.awaitLine("client refused", "the key given for bare.pem is what this client uses as its private key")
		if lines := s.lines(r.key("bare.pem")); len(lines) > 0 {
			r.Errorf("the log shows a private key: %q", lines)
		}
	})
}

func TestStrangersCannotFillTheLog(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s := r.server(r.peer("a"))
		knock := func() {
			conn := r.dial(s.addr)
			_, _ = fmt.Fprint(conn, "GET / HTTP/1.1\r\nHost: example.test\r\n\r\n")
			time.Sleep(time.Millisecond)
		}
		for range 200 {
			knock()
		}
		r.key("b")
		r.client(s.addr, set("key", "b"))
		s.awaitLine("client refused", r.key("b"))
		if n := len(s.lines("handshake failed")); n != throttleBurst {
			r.Errorf("%d lines about strangers, want %d", n, throttleBurst)
		}
		time.Sleep(throttleEvery)
		knock()
		s.awaitLine("handshake failed", fmt.Sprint("suppressed:", 200-throttleBurst))
	})
}

// rawLink returns a session on which a test can speak as a later version might.
func (r *rig) rawLink(at endpoint.Addr) *link.Link {
	cfg := r.clientConfig(at)
	conn := channel.Client(r.dial(at), &channel.Config{Key: cfg.Key, Peers: cfg.ServerKeys, NextProtos: []string{wire.Protocol}})
	r.check(conn.Handshake())
	r.check(conn.SetDeadline(time.Time{}))
	l := testnet.Must(link.Start(mux.Client, conn, &cfg.Common, nil))
	r.Cleanup(func() {
		l.Reset()
		l.Wait()
	})
	return l
}

func TestOddRequestsCostOnlyTheirStream(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		session := r.rawLink(r.server(r.peer("a", anywhere)).addr)
		for want, messages := range map[wire.Status][]wire.Message{
			wire.Unsupported: {{Type: 99}, {Type: wire.Incoming}},
			wire.Failed:      {{Type: wire.Connect}, {Type: wire.Connect, Address: "./s"}, {Type: wire.Listen, Address: "name.test:1", Listener: 1}},
		} {
			for _, m := range messages {
				_, _, err := request.Send(r.Context(), session, m)
				if refusal, ok := errors.AsType[*wire.Refusal](err); !ok || refusal.Status != want {
					r.Errorf("%+v: got %v, want %v", m, err, want)
				}
			}
		}
		silent := testnet.Must(session.Session.Open(r.Context()))
		r.within(request.Timeout, "dropping a silent stream", func() { testnet.WantData(r.T, silent, nil, mux.ErrReset) })
		_, _, err := request.Send(r.Context(), session, wire.Message{Type: wire.Hello})
		r.check(err)
	})
}

func TestOtherUsersOfChannelAreTurnedAway(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s := r.server(r.peer("a", anywhere))
		cfg := r.clientConfig(s.addr)
		conn := channel.Client(r.dial(s.addr), &channel.Config{Key: cfg.Key, Peers: cfg.ServerKeys})
		defer conn.Close()
		r.check(conn.Handshake())
		s.awaitLine("the client is not keyak-tunnel")
	})
}
