//go:build unix

package integration

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func (s *site) listenUDP() *net.UDPConn {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	s.check(err)
	s.Cleanup(func() { _ = conn.Close() })
	return conn
}

// A flow is a visitor's socket, and the way from it to a target.
type flow struct {
	visitor, target *net.UDPConn
	forward         netip.AddrPort
	header          []byte // SOCKS5's, before each datagram that the visitor sends or gets
}

func (s *site) flowTo(target *net.UDPConn, forwardAddr string) flow {
	return flow{visitor: s.listenUDP(), target: target, forward: udpAddress(forwardAddr)}
}

// udpAddress parses an address as the log gives it.
func udpAddress(logged string) netip.AddrPort {
	return netip.MustParseAddrPort(strings.TrimSuffix(logged, "/udp"))
}

// associate asks for a flow as RFC 1928 says, which lasts as long as the test.
func (s *site) associate(target *net.UDPConn, socksAddr string) flow {
	conn := s.own(net.Dial("tcp", socksAddr))
	method, reply := make([]byte, 2), make([]byte, 10)
	s.check(testnet.Write(conn, []byte{5, 1, 0}))
	_, err := io.ReadFull(conn, method)
	s.check(errors.Join(err, testnet.Write(conn, []byte{5, 3, 0, 1, 0, 0, 0, 0, 0, 0})))
	if _, err := io.ReadFull(conn, reply); !bytes.HasPrefix(reply, []byte{5, 0, 0, 1, 127, 0, 0, 1}) {
		s.Fatalf("UDP ASSOCIATE is answered with % x, %v", reply, err)
	}
	port := target.LocalAddr().(*net.UDPAddr).Port
	return flow{s.listenUDP(), target, netip.AddrPortFrom(netip.AddrFrom4([4]byte(reply[4:8])), uint16(reply[8])<<8|uint16(reply[9])),
		[]byte{0, 0, 0, 1, 127, 0, 0, 1, byte(port >> 8), byte(port)}}
}

// wantRoundTrip returns the source that the target saw.
func (s *site) wantRoundTrip(f flow, query, answer []byte) netip.AddrPort {
	s.Helper()
	source := s.deliver(f.visitor, f.forward, slices.Concat(f.header, query), f.target, query)
	if from := s.deliver(f.target, source, answer, f.visitor, slices.Concat(f.header, answer)); from != f.forward {
		s.Errorf("the answer to a query to %v came from %v", f.forward, from)
	}
	return source
}

// deliver sends a datagram until receiver gets want, since a busy tunnel may drop
// it. It returns the source.
func (s *site) deliver(sender *net.UDPConn, to netip.AddrPort, datagram []byte, receiver *net.UDPConn, want []byte) (source netip.AddrPort) {
	s.Helper()
	buffer := make([]byte, 1<<16)
	s.await("a datagram", func() bool {
		_, err := sender.WriteToUDPAddrPort(datagram, to)
		s.check(errors.Join(err, receiver.SetReadDeadline(time.Now().Add(5*time.Second))))
		var n int
		if n, source, err = receiver.ReadFromUDPAddrPort(buffer); errors.Is(err, os.ErrDeadlineExceeded) {
			return false
		} else if err != nil || !bytes.Equal(buffer[:n], want) {
			s.Fatalf("got a datagram of %d bytes, and not the %d that were sent: %v", n, len(want), err)
		}
		return true
	})
	return source
}

// udpPair returns a pair that also forwards UDP, and a flow through each of -L, -R and -D.
func (s *site) udpPair(server, client build, both ...string) (*pair, []flow) {
	target := s.listenUDP()
	rule := target.LocalAddr().String() + "/udp"
	p := s.tunnelPair(server, client, tunnelSetup{
		both:   both,
		server: []string{"--allow", rule, "--allow-listen", "127.0.0.1:0/udp"},
		client: []string{"-L", "127.0.0.1:0:" + rule, "-R", "127.0.0.1:0:" + rule},
	})
	return p, []flow{s.flowTo(target, p.udpForward("local")), s.flowTo(target, p.udpForward("reverse")), s.associate(target, p.forward("socks"))}
}

func (p *pair) udpForward(mode string) string {
	return p.client.awaitLog(`"msg":"forwarding"`, `"mode":"`+mode+`"`, "/udp").Listen
}

func TestReleaseTunnelsCarryDatagrams(t *testing.T) {
	t.Parallel()
	largest := 65_507
	if runtime.GOOS != "linux" {
		largest = 9216 // the BSDs' default limit
	}
	for protocol, flags := range map[string][]string{"resuming": nil, "not resuming": {"--resume-timeout", "0"}} {
		inParallel(t, protocol, func(t *testing.T) {
			bothWaysRound(t, secondRelease, "server", func(s *site, server, client build) {
				_, flows := s.udpPair(server, client, flags...)
				for _, f := range flows {
					for _, size := range []int{0, 1, 255, 256, 1472, largest - len(f.header)} {
						s.wantRoundTrip(f, testnet.Data(1, size), testnet.Data(2, size))
					}
				}
			})
		})
	}
}

func TestReleaseTunnelsKeepFlowsThroughACut(t *testing.T) {
	t.Parallel()
	bothWaysRound(t, secondRelease, "server", func(s *site, server, client build) {
		p, flows := s.udpPair(server, client, longGrace...)
		sources := func(query string) (seen []netip.AddrPort) {
			for _, f := range flows {
				seen = append(seen, s.wantRoundTrip(f, []byte(query), []byte("answer to "+query)))
			}
			return seen
		}
		before := sources("before")
		p.wantCutSurvived(p.converse(p.forward("local")), 1)
		if after := sources("after"); !slices.Equal(before, after) {
			s.Errorf("the target saw the flows come from %v, and after the cut from %v", before, after)
		}
	})
}
