package wan

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// connect returns the ends of a new connection across n.
func connect(t *testing.T, n *Network) (client, server net.Conn) {
	l, err := n.Server.Listen("tcp", netip.AddrPortFrom(n.Server.Addr(), 0).String())
	check(t, err)
	defer l.Close()
	client, err = n.Client.DialContext(t.Context(), "tcp", l.Addr().String())
	check(t, err)
	server, err = l.Accept()
	check(t, err)
	t.Cleanup(func() { client.Close(); server.Close() })
	return client, server
}

// arrives reports whether one byte can be read within the time.
func arrives(t *testing.T, conn net.Conn, within time.Duration) bool {
	check(t, conn.SetReadDeadline(time.Now().Add(within)))
	_, err := io.ReadFull(conn, make([]byte, 1))
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		check(t, err)
	}
	return err == nil
}

func send(t *testing.T, conn net.Conn) {
	_, err := conn.Write([]byte{1})
	check(t, err)
}

func TestBottleneckDelaysAndDrops(t *testing.T) {
	b, now := newBottleneck(Link{RTT: 40 * time.Millisecond, Mbit: 8, Queue: 2 * time.Millisecond}, 1), time.Now()
	for i, tt := range []struct{ enters, arrives time.Duration }{{0, 21}, {0, 22}, {0, 23}, {0, 0}, {1, 24}, {100, 121}} {
		arrival, ok := b.admit(now.Add(tt.enters*time.Millisecond), 1000)
		if ok != (tt.arrives != 0) || ok && arrival.Sub(now) != tt.arrives*time.Millisecond {
			t.Errorf("packet %d: %v, %v", i, arrival.Sub(now), ok)
		}
	}
	b, lost := newBottleneck(Link{Loss: 0.05}, 1), 0
	for range 10000 {
		if _, ok := b.admit(now, 1000); !ok {
			lost++
		}
	}
	if lost < 400 || lost > 600 {
		t.Errorf("lost %d of 10,000 packets at 5%%", lost)
	}
}

func TestConnectingTakesARoundTrip(t *testing.T) {
	n, began := ForTest(t, Link{RTT: 100 * time.Millisecond}), time.Now()
	connect(t, n)
	if took := time.Since(began); took < 150*time.Millisecond {
		t.Errorf("three packets crossed in %v", took)
	}
}

func TestBlackoutHoldsDataUntilItEnds(t *testing.T) {
	n := ForTest(t, Link{})
	client, server := connect(t, n)
	n.Blackout(true)
	if send(t, client); arrives(t, server, 100*time.Millisecond) {
		t.Fatal("a byte crossed in the dark")
	}
	if n.Blackout(false); !arrives(t, server, time.Minute) {
		t.Error("the byte was not sent again")
	}
}

func TestMovingSilencesOldConnections(t *testing.T) {
	n := ForTest(t, Link{})
	client, server := connect(t, n)
	before := n.Client.Addr()
	check(t, n.MoveClient())
	if send(t, server); arrives(t, client, 100*time.Millisecond) {
		t.Error("a byte reached the old address")
	}
	_, server = connect(t, n)
	if from := server.RemoteAddr().(*net.TCPAddr).AddrPort().Addr(); from == before || from != n.Client.Addr() {
		t.Errorf("the client moved from %v to %v, and connects from %v", before, n.Client.Addr(), from)
	}
}

func TestSettingsAndCommandsStayOnTheirHost(t *testing.T) {
	const setting = "/proc/sys/net/ipv4/tcp_fin_timeout"
	before, _ := os.ReadFile(setting) // only Linux has it
	n := ForTest(t, Link{})
	check(t, n.Client.Sysctl("ipv4/tcp_fin_timeout", "17"))
	out, err := n.Client.Command("cat", setting, "/proc/net/dev").CombinedOutput()
	if err != nil || !strings.HasPrefix(string(out), "17\n") || !strings.Contains(string(out), "wan0") {
		t.Errorf("%v: %s", err, out)
	}
	if after, _ := os.ReadFile(setting); string(after) != string(before) {
		t.Errorf("the machine's own setting went from %q to %q", before, after)
	}
}

func TestConnectionsBeginWithTheLinksCongestionControl(t *testing.T) {
	n := ForTest(t, Link{Congestion: "reno"})
	check(t, n.MoveClient())
	connect(t, n)
	for _, h := range []*Host{n.Client, n.Server} {
		if out, err := h.Command("ss", "--tcp", "--info").CombinedOutput(); err != nil || !strings.Contains(string(out), "reno") {
			t.Errorf("%v: %s", err, out)
		}
	}
	if _, err := New(Link{Congestion: "none"}); !errors.Is(err, ErrNoCongestion) {
		t.Errorf("an unknown congestion control gave %v", err)
	}
}
