package scenario

import (
	"bytes"
	"errors"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/internal/errno"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

const oneWay = 50 * time.Millisecond

func TestFirstAnswerTakesOneRoundTrip(t *testing.T) {
	for _, mode := range []endpoint.Mode{endpoint.Local, endpoint.Reverse} {
		simulate(t, func(r *rig, network *fakeNet) {
			network.path = testnet.Link{Delay: oneWay}
			_, rt, to := r.simple(mode)
			at := rt.client.forwardAddr()
			r.within(2*oneWay+time.Millisecond, mode.String(), func() {
				visitor := r.dial(at)
				for _, part := range []string{"ques", "tion"} {
					time.Sleep(100 * time.Microsecond)
					r.check(testnet.Write(visitor, []byte(part)))
				}
				served := to.accept()
				r.wantNext(served, []byte("question"))
				r.check(testnet.Write(served, []byte("answer")))
				r.wantNext(visitor, []byte("answer"))
			})
		})
	}
}

func TestStdioSendsBehindItsRequest(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		network.path = testnet.Link{Delay: oneWay}
		_, rt, to := r.simple(endpoint.Stdio)
		r.check(testnet.Write(testnet.Must(rt.visit()), []byte("question")))
		served := to.accept()
		r.within(0, "the first bytes", func() { r.wantNext(served, []byte("question")) })
	})
}

func TestEarlyBytesJoinTheRest(t *testing.T) {
	eachMode(t, func(t *testing.T, mode endpoint.Mode) {
		simulate(t, func(r *rig, network *fakeNet) {
			network.path = testnet.Link{Delay: oneWay}
			_, rt, to := r.simple(mode)
			for _, size := range []int{0, 1, 16<<10 - 1, 16 << 10, 16<<10 + 1, 300 << 10} {
				data := testnet.Data(1, size)
				sent := sendAll(testnet.Must(rt.visit()), data)
				testnet.WantData(r.T, to.accept(), data, nil)
				r.check(sent())
			}
		})
	})
}

func TestEarlyBytesHideNoRefusalAndNoReset(t *testing.T) {
	for _, mode := range []endpoint.Mode{endpoint.Local, endpoint.Stdio} {
		simulate(t, func(r *rig, network *fakeNet) {
			network.path = testnet.Link{Delay: oneWay}
			s, rt, to := r.simple(mode)
			denied := r.route(mode, s.addr, addr("10.0.0.1:1"))
			visitor := testnet.Must(denied.visit())
			flooded := flood(visitor)
			denied.client.awaitLine("does not allow connecting to 10.0.0.1:1")
			_ = flooded()

			if mode == endpoint.Local {
				visitor = testnet.Must(rt.visit())
				r.check(testnet.Write(visitor, []byte("half a question")))
				visitor.Close()
				r.wantReset(to.accept())
			}
		})
	}
}

// The first server gets the request, but its reply is lost. A second one then takes
// new visitors.
func TestEarlyBytesReachATargetAtMostOnce(t *testing.T) {
	for _, question := range []string{"", "transfer the money"} {
		simulate(t, func(r *rig, network *fakeNet) {
			network.path = testnet.Link{Delay: oneWay}
			front, to := addr("127.0.0.1:9"), r.target("127.0.0.1:0")
			one, two := r.server(r.peer("a", anywhere)), r.server(r.peer("a", anywhere))
			network.balance(front, one.addr)
			visitor := r.dial(r.route(endpoint.Local, front, to.addr).client.forwardAddr())
			r.check(testnet.Write(visitor, []byte(question)))
			r.wantNext(to.accept(), []byte(question))
			network.balance(front, two.addr)
			network.freezeLinks()
			if question == "" {
				r.wantWorking(visitor, to.accept())
				return
			}
			r.wantReset(visitor)
			two.awaitLine("link up")
			to.wantNoVisitor()
		})
	}
}

func TestEarlyBytesFollowARequestThatWasTurnedAway(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		network.path = testnet.Link{Delay: oneWay}
		one, two := r.server(set("drain_timeout", "1h"), r.peer("a", anywhere)), r.server(noResume, r.peer("a", anywhere))
		to := r.target("127.0.0.1:0")
		rt := r.route(endpoint.Local, one.addr, to.addr, set("server", one.addr, two.addr))
		holding, _ := rt.open(to)
		stopped := testnet.Async(func() error { one.Shutdown(); return nil })
		synctest.Wait() // the news is on its way
		sent := sendAll(testnet.Must(rt.visit()), []byte("question"))
		served := to.accept()
		if got, err := io.ReadAll(served); string(got) != "question" || err != nil || len(two.lines("link up")) != 1 {
			r.Errorf("the target got %q, %v", got, err)
		}
		served.Close()
		rt.client.awaitLine("sent:8")
		holding.Close()
		r.check(errors.Join(sent(), stopped()))
	})
}

// The client fills the server's queue, so that the reply to its request cannot leave.
func TestWithdrawnRuleCutsAConnectionWhoseReplyIsHeldUp(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		network.path = testnet.Link{Buffer: 1 << 10}
		s, to := r.server(r.peer("a", anywhere)), r.target("127.0.0.1:1")
		cfg := r.clientConfig(s.addr)
		conn := channel.Client(r.own(testnet.Must(network.Dial(r.Context(), s.addr, socket.Plain))),
			&channel.Config{Key: cfg.Key, Peers: cfg.ServerKeys, NextProtos: []string{wire.Protocol}})
		connect := func(stream byte, data string) []byte {
			body := "\x01\x00\x0e\x03\x00\x0b127.0.0.1:1" + data
			return append([]byte{0, 0, 0, 1, 0, 0, 0, stream, 0, 0, 0, byte(len(body))}, body...)
		}
		r.check(testnet.Write(conn, connect(1, "")))
		flood(to.accept())
		synctest.Wait()
		ping := []byte{0, 2, 0, 1, 11: 0}
		r.check(testnet.Write(conn, append(bytes.Repeat(ping, 50_000), connect(3, "early")...)))
		served := to.accept()
		synctest.Wait()
		r.check(s.Reload(r.serverConfig(r.peer("a"))))
		r.within(0, "the reset", func() { testnet.WantData(r.T, served, nil, errno.ECONNRESET) })
	})
}

// The reply has come, but the first bytes still wait behind an upload when the link
// falls silent.
func TestReloadCutsAVisitorWhoseFirstBytesAreHeldUp(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		network.path = testnet.Link{Delay: oneWay, Buffer: 1 << 10}
		s, rt, to := r.simple(endpoint.Local)
		at := rt.client.forwardAddr()
		uploader, _ := rt.open(to)
		visitor := r.dial(at)
		to.accept() // the reply is on its way
		flooded := flood(uploader)
		synctest.Wait()
		r.check(testnet.Write(visitor, make([]byte, 16<<10)))
		time.Sleep(oneWay + 5*time.Millisecond)
		network.blackout(s.addr, true)
		r.check(rt.client.Reload(r.clientConfig(s.addr, set("socks", 0))))
		r.within(0, "the reset", func() { r.wantReset(visitor) })
		_ = flooded()
	})
}
