//go:build unix

package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// sparePort returns a port of 127.0.0.1 that was free for both TCP and UDP, for a
// program that cannot inherit its sockets.
func (s *site) sparePort() (port string) {
	s.await("a port that is free for TCP and UDP", func() bool {
		tcp := testnet.Must(net.Listen("tcp", "127.0.0.1:0"))
		defer tcp.Close()
		udp, err := net.ListenPacket("udp", tcp.Addr().String())
		if err != nil {
			return false
		}
		_, port, _ = net.SplitHostPort(tcp.Addr().String())
		return udp.Close() == nil
	})
	return port
}

// bothProtocols forwards one port to target by TCP and by UDP, and returns that port.
func (s *site) bothProtocols(flag, target string, limits ...string) (port string) {
	port = s.sparePort()
	listen := "127.0.0.1:" + port
	server := s.server(append(limits, "--allow", target, "--allow", target+"/udp", "--allow-listen", listen, "--allow-listen", listen+"/udp")...)
	client := s.client(server.address(), append(limits, flag, listen+":"+target, flag, listen+":"+target+"/udp")...)
	client.awaitLog(`"msg":"link up"`)
	client.awaitLog(`"msg":"forwarding"`, `"listen":"`+listen+`"`)
	client.awaitLog(`"msg":"forwarding"`, `"listen":"`+listen+`/udp"`)
	return port
}

func TestDigAsksDnsmasq(t *testing.T) {
	for _, flag := range []string{"-L", "-R"} {
		t.Run(flag, func(t *testing.T) {
			s := newSite(t)
			dig, dnsPort := s.tool("dig"), s.sparePort()
			dnsmasq := s.start(s.command(s.tool("dnsmasq"), "--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts",
				"--bind-interfaces", "--listen-address=127.0.0.1", "--port="+dnsPort, "--address=/wiki.test/192.0.2.80"))
			s.await("dnsmasq to start", func() bool { return strings.Contains(dnsmasq.log(), "started") })

			// Each query comes from a new port, and there are far more than places for flows.
			const queries = 100
			port := s.bothProtocols(flag, "127.0.0.1:"+dnsPort, "--max-connections", "8")
			ask := []string{"-r", "@127.0.0.1", "-p", port, "+short", "+tries=1", "+timeout=20"}
			for i := range queries {
				ask = append(ask, fmt.Sprintf("host%d.wiki.test.", i))
			}
			if got := s.run(dig, append(ask, "wiki.test.", "+tcp")...); got != strings.Repeat("192.0.2.80\n", queries+1) {
				t.Errorf("dig printed %d answers for %d queries:\n%s", strings.Count(got, "192.0.2.80"), queries+1, got)
			}
		})
	}
}

func TestIperfOverUDP(t *testing.T) {
	for flag, direction := range map[string][]string{"-L": nil, "-R": {"--reverse"}} {
		t.Run(flag, func(t *testing.T) {
			s := newSite(t)
			iperf, iperfPort := s.tool("iperf3"), s.sparePort()
			log := s.write("iperf.log", "")
			s.start(s.command(iperf, "--server", "--one-off", "--bind", "127.0.0.1", "--port", iperfPort, "--logfile", log, "--forceflush"))
			s.await("iperf3 to listen", func() bool { return strings.Contains(s.read(log), "listening") })

			port := s.bothProtocols(flag, "127.0.0.1:"+iperfPort)
			out := s.run(iperf, append(direction, "--client", "127.0.0.1", "--port", port, "--udp", "--bitrate", "1M", "--length", "1200", "--time", "1", "--json")...)
			var report struct {
				End struct {
					Received struct {
						Bytes int
						Lost  int `json:"lost_packets"`
					} `json:"sum_received"`
				}
			}
			s.check(json.Unmarshal([]byte(out), &report))
			if got := report.End.Received; got.Bytes == 0 || got.Lost != 0 {
				t.Errorf("%d bytes arrived, and %d datagrams were lost:\n%s", got.Bytes, got.Lost, out)
			}
		})
	}
}

// pySocksEcho sends datagrams through the proxy at its first argument to a socket of
// its own, and answers them from there.
const pySocksEcho = `
import socket, socks, sys
host, port = sys.argv[1].split(":")
target = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
target.bind(("127.0.0.1", 0))
app = socks.socksocket(socket.AF_INET, socket.SOCK_DGRAM)
app.set_proxy(socks.SOCKS5, host, int(port))
app.bind(("127.0.0.1", 0))
target.settimeout(30)
app.settimeout(30)
for name in "127.0.0.1", "localhost":
    app.sendto(b"to " + name.encode(), (name, target.getsockname()[1]))
    data, source = target.recvfrom(100)
    target.sendto(data.upper(), source)
    print(app.recvfrom(100)[0].decode())
`

func TestPySocksAssociates(t *testing.T) {
	s := newSite(t)
	python := s.tool("/usr/bin/python3") // the one that has Debian's modules
	if s.command(python, "-c", "import socks").Run() != nil {
		s.missing("python3-socks")
	}
	client := s.client(s.server("--allow", "127.0.0.1:*/udp").address(), "-D", "0")
	client.awaitLog(`"msg":"link up"`)
	if got := s.run(python, "-c", pySocksEcho, client.forwardAddr()); got != "TO 127.0.0.1\nTO LOCALHOST\n" {
		t.Errorf("got %q", got)
	}
}

// The first release allows TCP to everything here, and must not take UDP for it.
func TestReleaseWithoutUDPRefusesIt(t *testing.T) {
	s := newSite(t)
	released := firstRelease.build(t)
	target := s.listen()
	server := s.start(s.command(released.binary, s.serverArgs("--allow", "127.0.0.1:*", "--allow-listen", "127.0.0.1:*")...))
	spec := "127.0.0.1:0:" + target.Addr().String() + "/udp"
	client := s.client(server.address(), "-L", spec, "-R", spec)
	client.awaitLog(`"msg":"reverse forward refused`, "too old for UDP, so upgrade it")

	visitor := testnet.Must(net.Dial("udp", strings.TrimSuffix(client.forwardAddr(), "/udp")))
	defer visitor.Close()
	s.check(testnet.Write(visitor, []byte("hello")))
	client.awaitLog(`"msg":"flow failed"`, `"end":"unsupported"`, "too old for UDP, so upgrade it")

	s.check(target.SetDeadline(time.Now().Add(50 * time.Millisecond)))
	if _, err := target.Accept(); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the TCP port of the target was connected to (%v)", err)
	}
	if strings.Contains(server.log(), "reverse forward open") || strings.Contains(client.log(), "link down") {
		t.Error("the server listened, or the link was lost")
	}
	client.signal(syscall.SIGTERM)
	client.wantExit(0)
}
