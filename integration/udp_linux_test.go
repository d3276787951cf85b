package integration

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/internal/testkit/wan"
)

func (s *site) udpOn(host *wan.Host, address string) (conn *net.UDPConn) {
	s.Helper()
	s.check(host.Do(func() (err error) {
		conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(address)))
		return err
	}))
	s.Cleanup(func() { _ = conn.Close() })
	return conn
}

// echoOn answers each datagram to address with itself, until the test ends.
func (s *site) echoOn(host *wan.Host, address string) {
	conn := s.udpOn(host, address)
	go func() {
		data := make([]byte, 100)
		for n, from, err := conn.ReadFromUDPAddrPort(data); err == nil; n, from, err = conn.ReadFromUDPAddrPort(data) {
			_, _ = conn.WriteToUDPAddrPort(data[:n], from)
		}
	}()
}

// askUntilAnswered sends text to address until it comes back, and returns from where.
func (s *site) askUntilAnswered(conn *net.UDPConn, address, text string) (from netip.AddrPort) {
	s.Helper()
	s.await("an answer to "+text, func() bool {
		testnet.Must(conn.WriteToUDPAddrPort([]byte(text), netip.MustParseAddrPort(address)))
		s.check(conn.SetReadDeadline(time.Now().Add(200 * time.Millisecond)))
		answer := make([]byte, 100)
		for {
			n, source, err := conn.ReadFromUDPAddrPort(answer)
			if from = source; err != nil || string(answer[:n]) == text {
				return err == nil
			}
		}
	})
	return from
}

// hostTunnel starts a tunnel with the forwards specs, whose visitors are on near and whose
// targets are reached from far. Its link is a Unix socket, which no change of address touches.
func (s *site) hostTunnel(flag string, near, far *wan.Host, specs ...string) (farEnd *process) {
	serverHost, clientHost := far, near
	if flag == "-R" {
		serverHost, clientHost = near, far
	}
	server := s.start(s.commandOn(serverHost, binary, s.serverArgs("--listen", "./link",
		"--allow", "*:*", "--allow", "*:*/udp", "--allow-listen", "*:*", "--allow-listen", "*:*/udp")...))
	server.address()
	args := s.clientArgs("./link")
	for _, spec := range specs {
		args = append(args, flag, spec)
	}
	client := s.start(s.commandOn(clientHost, binary, args...))
	client.awaitLog(`"msg":"link up"`)
	s.await("the forwards", func() bool { return strings.Count(client.log(), `"msg":"forwarding"`) == len(specs) })
	if flag == "-R" {
		return client
	}
	return server
}

func eachUDPMode(t *testing.T, test func(s *site, network *wan.Network, flag string)) {
	for _, flag := range []string{"-L", "-R"} {
		t.Run(flag, func(t *testing.T) { test(newSite(t), wan.ForTest(t, wan.Link{}), flag) })
	}
}

func TestFlowsOutliveANewAddressOfTheirFarEnd(t *testing.T) {
	t.Parallel()
	eachUDPMode(t, func(s *site, network *wan.Network, flag string) {
		ip := func(host *wan.Host, args string) { s.output(s.commandOn(host, s.tool("ip"), strings.Fields(args)...)) }
		near, far := network.Server, network.Client
		ip(near, "address add 2001:db8::1/64 dev wan0 nodad")
		ip(far, "address add 2001:db8::2/64 dev wan0 nodad")
		s.echoOn(near, "192.0.2.1:7")
		s.echoOn(near, "[2001:db8::1]:7")
		farEnd := s.hostTunnel(flag, near, far, "4:192.0.2.1:7/udp", "6:[2001:db8::1]:7/udp")
		visitor, forwards := s.udpOn(near, "127.0.0.1:0"), []string{"127.0.0.1:4", "127.0.0.1:6"}
		for _, forward := range forwards {
			s.askUntilAnswered(visitor, forward, "before "+forward)
		}
		s.check(network.MoveClient())
		ip(far, "address delete 2001:db8::2/64 dev wan0")
		ip(far, "address add 2001:db8::3/64 dev wan0 nodad")
		for _, forward := range forwards {
			began := time.Now()
			s.askUntilAnswered(visitor, forward, "after "+forward)
			s.Logf("%s answered again after %v", forward, time.Since(began).Round(time.Millisecond))
		}
		farEnd.awaitLog(`"end":"moved"`)
	})
}

func TestBroadcastToAWildcardForwardIsAnswered(t *testing.T) {
	t.Parallel()
	eachUDPMode(t, func(s *site, network *wan.Network, flag string) {
		s.echoOn(network.Server, "127.0.0.1:7")
		s.hostTunnel(flag, network.Server, network.Server, "*:53:127.0.0.1:7/udp")
		if from := s.askUntilAnswered(s.udpOn(network.Client, "192.0.2.2:0"), "192.0.2.255:53", "anybody?"); from.String() != "192.0.2.1:53" {
			s.Errorf("the answer came from %v", from)
		}
	})
}

func TestIdleFlowsShutNothingOut(t *testing.T) {
	t.Parallel()
	eachUDPMode(t, func(s *site, network *wan.Network, flag string) {
		host := network.Server
		s.echoOn(host, "127.0.0.1:7")
		target := testnet.Must(host.Listen("tcp", "127.0.0.1:7")).(*net.TCPListener)
		defer func() { _ = target.Close() }()
		farEnd := s.hostTunnel(flag, host, host, "53:localhost:7/udp", "53:localhost:7")
		s.check(unix.Prlimit(farEnd.cmd.Process.Pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 1024, Max: 1024}, nil))

		for i := range 1100 {
			visitor := s.udpOn(host, fmt.Sprint("127.0.0.1:", 10000+i))
			s.askUntilAnswered(visitor, "127.0.0.1:53", "query")
			s.check(visitor.Close())
		}
		for range 200 {
			s.wantWorking(s.own(host.Dial("tcp", "127.0.0.1:53")), s.accept(target))
		}
		s.run(binary, "ping", "--server", "./link", "--server-key", s.serverKey, "--key", "client.key")
		farEnd.signal(unix.SIGHUP)
		farEnd.awaitLog(`"msg":"reloaded"`)
		farEnd.awaitLog(`"end":"evicted"`)
		if strings.Contains(farEnd.log(), "too many open files") {
			s.Error("something found no descriptor")
		}
	})
}
