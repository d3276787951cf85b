package scenario

import (
	"io"
	"net"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func (s testServer) awaitLinks(n float64) {
	s.rig.Helper()
	s.rig.await("the links", func() bool { return total(s.Metrics.Links) == n })
}

// Each link is as slow as the next, so only a connection that is alone on its link
// is done in time.
func TestEachConnectionGetsTheLeastBusyLink(t *testing.T) {
	const size = 1 << 20
	for _, mode := range []endpoint.Mode{endpoint.Local, endpoint.Reverse, endpoint.SOCKS} {
		for _, version := range []string{"", noResume} {
			simulate(t, func(r *rig, network *fakeNet) {
				network.path = testnet.Link{Rate: size}
				s, to := r.server(r.peer("a", anywhere)), r.target("127.0.0.1:0")
				rt := r.route(mode, s.addr, to.addr, "links = 4", version)
				s.awaitLinks(4)
				time.Sleep(time.Second)
				var ends [][2]net.Conn
				for range 4 {
					visitor, served := rt.open(to)
					ends = append(ends, [2]net.Conn{visitor, served})
					short, _ := rt.open(to) // taking turns is not enough
					short.Close()
					time.Sleep(time.Second)
				}
				r.within(1200*time.Millisecond, mode.String(), func() {
					var waits []func() error
					for _, pair := range ends {
						waits = append(waits, sendAll(pair[1], make([]byte, size)), testnet.Async(func() error {
							_, err := io.CopyN(io.Discard, pair[0], size)
							return err
						}))
					}
					for _, wait := range waits {
						r.check(wait())
					}
				})
			})
		}
	}
}

func TestOneLinkThatFailsDisturbsNoOther(t *testing.T) {
	for _, mode := range []endpoint.Mode{endpoint.Local, endpoint.Reverse} {
		for failing := range 2 {
			simulate(t, func(r *rig, network *fakeNet) {
				s, to := r.server(r.peer("a", anywhere)), r.target("127.0.0.1:0")
				rt := r.route(mode, s.addr, to.addr, "links = 2")
				s.awaitLinks(2)
				network.silence(s.addr)
				network.with(func() { network.links[failing].Freeze(true) })
				time.Sleep(awayAfter)
				var visitor, served net.Conn
				r.within(0, "new visitors", func() {
					for range 3 {
						visitor, served = rt.open(to)
					}
				})
				time.Sleep(resumeTimeout + time.Minute)
				r.wantWorking(visitor, served)
				rt.open(to)
				network.silence()
				s.awaitLinks(2)
			})
		}
	}
}

func TestServerMayGrantFewerLinks(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		s, to := r.server(r.peer("a", anywhere, "max_links = 2")), r.target("127.0.0.1:0")
		rt := r.route(endpoint.Local, s.addr, to.addr, "links = 8")
		s.awaitLinks(2)
		visitor, served := rt.open(to)
		time.Sleep(5 * time.Minute)
		network.blackout(s.addr, true)
		time.Sleep(2 * time.Minute)
		network.blackout(s.addr, false)
		r.wantWorking(visitor, served)
		if told, warned := rt.client.lines("fewer links", "max_links = 2"), rt.client.lines("no link"); len(told) != 1 || len(warned) > 0 || len(s.lines("link down")) > 0 {
			r.Errorf("the client logged %q and %q", told, warned)
		}
	})
}

func TestReloadChangesTheNumberOfLinks(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s, to := r.server(r.peer("a", anywhere)), r.target("127.0.0.1:1")
		forward := set("local", "11:127.0.0.1:1")
		c := r.client(s.addr, forward)
		visitor, served := r.dial(c.forwardAddr()), to.accept()
		for _, n := range []int{3, 1} {
			r.check(c.Reload(r.clientConfig(s.addr, forward, set("links", n))))
			s.awaitLinks(float64(n))
			r.wantWorking(visitor, served)
		}
	})
}
