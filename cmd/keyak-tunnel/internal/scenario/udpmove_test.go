package scenario

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/flow"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

// namedTargets starts an application on port 53 of each of hosts, and returns a visitor
// to dns.test, which leads to the first. The server allows 127.0.0.0/30 and ::1.
func (r *rig) namedTargets(network *fakeNet, mode endpoint.Mode, hosts ...string) (visitor udpApp, targets []udpApp, farEnd logs) {
	for _, host := range hosts {
		targets = append(targets, r.udpAppAt(endpoint.Addr{Host: host, Port: 53, UDP: true}))
	}
	network.setName("dns.test", hosts[0])
	s := r.server(r.peer("a", set("allow", "127.0.0.0/30:53/udp", "[::1]:53/udp"), set("allow_listen", "127.0.0.1:0/udp")))
	spec := "127.0.0.1:0:dns.test:53/udp"
	if mode == endpoint.SOCKS {
		spec = "127.0.0.1:0"
	}
	c := r.client(s.addr, set(mode.String(), spec))
	listen := c.forwardAddr()
	visitor = r.udpApp(visitorHost)
	if visitor.to = netip.AddrPortFrom(listen.IP(), listen.Port); mode == endpoint.SOCKS {
		_, visitor.to = r.associate(listen)
		visitor.header = []byte("\x00\x00\x00\x03\x08dns.test\x00\x35")
	}
	if mode == endpoint.Reverse {
		return visitor, targets, c.logs
	}
	return visitor, targets, s.logs
}

func TestFlowFollowsItsTargetsName(t *testing.T) {
	for _, to := range []string{"127.0.0.2", "::1"} {
		for _, pause := range []time.Duration{100 * time.Millisecond, 25 * time.Second} {
			t.Run(fmt.Sprint(to, " with pauses of ", pause), func(t *testing.T) {
				simulateModes(t, func(r *rig, network *fakeNet, mode endpoint.Mode) {
					visitor, targets, farEnd := r.namedTargets(network, mode, "127.0.0.1", to)
					visitor.exchange(targets[0], ping)
					network.setName("dns.test", to)
					for began := time.Now(); time.Since(began) < 2*time.Second; time.Sleep(pause) {
						visitor.send([]byte("lost"))
					}
					time.Sleep(time.Millisecond)
					visitor.exchange(targets[1], ping)
					farEnd.awaitLine("flow ", "end:moved")
				})
			})
		}
	}
}

func TestSilentFlowStaysWhileNothingBetterIsKnown(t *testing.T) {
	simulateModes(t, func(r *rig, network *fakeNet, mode endpoint.Mode) {
		visitor, targets, _ := r.namedTargets(network, mode, "127.0.0.1")
		source := visitor.exchange(targets[0], ping)
		answers := [][]string{{"127.0.0.1"}, {"127.0.0.2", "::ffff:127.0.0.1"}, nil}
		if mode != endpoint.Reverse {
			answers = append(answers, []string{"127.0.0.9"}) // which no rule allows
		}
		for _, answer := range answers {
			network.setName("dns.test", answer...)
			for range 10 {
				if visitor.send(ping); targets[0].wantNext(ping).Remote != source {
					r.Fatalf("with the name at %v, the target sees a new source", answer)
				}
				time.Sleep(time.Second)
			}
		}
	})
}

func TestAnsweredFlowLooksNothingUp(t *testing.T) {
	simulateModes(t, func(r *rig, network *fakeNet, mode endpoint.Mode) {
		visitor, targets, _ := r.namedTargets(network, mode, "127.0.0.1")
		for range 10 {
			visitor.exchange(targets[0], ping)
			network.setName("dns.test", "127.0.0.2")
			time.Sleep(time.Second)
		}
		network.with(func() {
			if len(network.lookups) != 1 {
				r.Errorf("it looked up %v", network.lookups)
			}
		})
	})
}

func TestDroppedDatagramsKeepNoFlowAlive(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s := r.server(r.peer("a", anywhereUDP))
		rt := r.udpRoute(endpoint.Local, s.addr)
		visitor := rt.visitor(visitorHost)
		source, tooLarge := visitor.exchange(rt.target, ping), make([]byte, flow.MaxDatagram+1)
		for range 5 {
			time.Sleep(flow.IdleTimeout / 5)
			visitor.send(tooLarge)
			r.check(rt.target.conn.Send(socket.Datagram{Data: tooLarge, Remote: source}))
		}
		if time.Sleep(time.Second); len(s.lines("flow ", "end:")) == 0 {
			r.Error("the flow has not ended")
		}
	})
}
