package scenario

import (
	"fmt"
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

var distantPath = testnet.Link{Delay: 30 * time.Millisecond, Rate: 1 << 20}

// download has served send to visitor until the test ends.
func (r *rig) download(visitor, served net.Conn) {
	unhurried(visitor, served)
	flood(served)
	go func() { _, _ = io.Copy(io.Discard, visitor) }()
}

// wantPrompt checks that a round trip waits behind nothing.
func (r *rig) wantPrompt(what string, visitor, served net.Conn) {
	r.Helper()
	r.within(2*distantPath.Delay+time.Millisecond, what, func() { r.wantWorking(visitor, served) })
}

func TestDownloadsStayAwayFromOtherConnections(t *testing.T) {
	for _, tt := range []struct {
		mode      endpoint.Mode
		age       time.Duration // of the interactive connection
		inUse     bool
		downloads int
	}{
		{endpoint.Local, 1500 * time.Millisecond, false, 1},
		{endpoint.Local, 1500 * time.Millisecond, false, 8},
		{endpoint.Reverse, 1500 * time.Millisecond, false, 8},
		{endpoint.Local, time.Hour, true, 1},
		{endpoint.Local, time.Hour, false, 8},
	} {
		t.Run(fmt.Sprint(tt), func(t *testing.T) {
			simulate(t, func(r *rig, network *fakeNet) {
				network.path = distantPath
				s, rt, to := r.simple(tt.mode)
				visitor, served := rt.open(to)
				if time.Sleep(tt.age); tt.inUse {
					for range 3 {
						r.wantWorking(visitor, served)
					}
					time.Sleep(5 * time.Second)
				}
				var downloaders []net.Conn
				for range tt.downloads {
					downloaders = append(downloaders, testnet.Must(rt.visit()))
				}
				for _, downloader := range downloaders {
					r.download(downloader, to.accept())
				}
				time.Sleep(3 * time.Second)
				r.wantPrompt("the old connection", visitor, served)
				newcomer, servedNewcomer := rt.open(to)
				r.wantPrompt("a new connection", newcomer, servedNewcomer)

				for _, conn := range append(downloaders, newcomer) {
					conn.Close()
				}
				r.within(15*time.Second, "closing the spare links", func() { s.awaitLinks(1) })
				r.wantPrompt("the old connection", visitor, served)
			})
		})
	}
}

func TestOneLinkIsEnough(t *testing.T) {
	for name, tt := range map[string]struct {
		path testnet.Link
		mode endpoint.Mode
		line string
	}{
		"on a local network":  {testnet.Link{Delay: 500 * time.Microsecond, Rate: 10 << 20}, endpoint.Local, ""},
		"for -W":              {distantPath, endpoint.Stdio, ""},
		"if the file says so": {distantPath, endpoint.Local, "links = 1"},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(r *rig, network *fakeNet) {
				network.path = tt.path
				s, rt, to := r.simple(tt.mode, tt.line)
				r.download(rt.open(to))
				if time.Sleep(3 * time.Second); len(s.lines("link up")) != 1 {
					r.Errorf("the server logged %q", s.lines("link up"))
				}
			})
		})
	}
}

func TestShortVisitsNeedNoSpareLink(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		network.path = distantPath
		s, rt, to := r.simple(endpoint.Local)
		for range 100 {
			visitor, served := rt.open(to)
			visitor.Close()
			served.Close()
		}
		if time.Sleep(time.Hour); len(s.lines("link up")) != 1 {
			r.Errorf("the server logged %q", s.lines("link up"))
		}
	})
}

func TestSpareLinkKeepsNoClientOut(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		network.path = distantPath
		s, to := r.server(r.peer("a", anywhere, "max_links = 2")), r.target("127.0.0.1:0")
		first := r.route(endpoint.Local, s.addr, to.addr)
		r.download(first.open(to))
		s.awaitLinks(2)
		time.Sleep(time.Second)
		visitor, served := first.open(to) // on the spare link
		r.within(time.Second, "a second client", func() { r.route(endpoint.Local, s.addr, to.addr).open(to) })

		time.Sleep(5 * time.Second)
		r.wantWorking(visitor, served)
		visitor.Close()
		s.awaitLinks(2)
		first.open(to)
		if refused, lost := s.lines("link refused"), s.lines("link down"); len(refused)+len(lost) > 0 {
			r.Errorf("the server logged %q and %q", refused, lost)
		}
	})
}

func TestVisitorsWhoStartWithTheClientGetALinkEach(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		network.path = distantPath
		s, to := r.server(r.peer("a", anywhere)), r.target("127.0.0.1:1")
		r.client(s.addr, set("local", "11:127.0.0.1:1"), "links = 8")
		for range 8 {
			r.dial(addr("127.0.0.1:11"))
		}
		for range 8 {
			to.accept()
		}
		time.Sleep(time.Second)
		from := make(map[string]bool) // the addresses of their links
		for _, c := range s.Status().Connections {
			from[c.From] = true
		}
		if len(from) != 8 {
			r.Errorf("they are on %d links", len(from))
		}
		s.awaitLinks(8)
	})
}
