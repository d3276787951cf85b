// Package wan joins two hosts by a slow, distant link, so that the kernel's real
// TCP, with its buffers and its congestion control, is part of a test or a
// measurement.
//
// The hosts are Linux network namespaces with no route to anywhere else. They
// have no names, so nothing is left behind even if the process is killed. Each
// has a TUN device, and this process carries the packets between the two.
package wan

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// ErrUnavailable is wrapped by the error of New when this machine, or this
// user, cannot make the network.
var ErrUnavailable = errors.New("cannot make network namespaces, which takes Linux, /dev/net/tun and root")

// ErrNoCongestion is wrapped by the error of New when the kernel lacks
// Link.Congestion, or the program ip is missing.
var ErrNoCongestion = errors.New("ip route cannot set the congestion control")

// A Link describes the path between the hosts. Both directions are alike.
type Link struct {
	RTT   time.Duration // the round trip of the empty link
	Mbit  float64       // its rate, in Mbit/s of IP packets; 0 is no limit
	Queue time.Duration // the bottleneck drops what would wait longer; 0 means 20 ms
	Loss  float64       // the share of packets lost at random
	Seed  uint64        // decides which
	MTU   int           // 0 means 1500; each packet costs CPU, so raise it for fast links

	// Congestion names the algorithm with which both hosts' connections begin.
	// Empty keeps the machine's own.
	Congestion string
}

// A Network is two hosts and the link between them.
type Network struct {
	Client, Server *Host

	dark    atomic.Bool
	done    chan struct{}
	running sync.WaitGroup
	closing sync.Once
}

// The hosts share a network that is reserved for documentation.
var (
	serverAddr      = netip.AddrFrom4([4]byte{192, 0, 2, 1})
	firstClientAddr = serverAddr.Next()
	lastClientAddr  = netip.AddrFrom4([4]byte{192, 0, 2, 254})
)

// New makes a network, which the caller must close.
func New(link Link) (*Network, error) {
	if link.RTT < 0 || link.Mbit < 0 || link.Queue < 0 || link.Loss < 0 || link.Loss > 1 {
		return nil, fmt.Errorf("wan: a figure is out of range in %+v", link)
	}
	server, err := newHost(serverAddr, link)
	if err != nil {
		return nil, fmt.Errorf("wan: %w", err)
	}
	client, err := newHost(firstClientAddr, link)
	if err != nil {
		server.close()
		return nil, fmt.Errorf("wan: %w", err)
	}
	n := &Network{Client: client, Server: server, done: make(chan struct{})}
	n.carry(client.device, server.device, newBottleneck(link, 2*link.Seed+1))
	n.carry(server.device, client.device, newBottleneck(link, 2*link.Seed+2))
	return n, nil
}

// ForTest makes a network that ends with the test. If the machine cannot make
// one, it skips the test, or fails it for root under KEYAK_REQUIRE_TOOLS.
func ForTest(t testing.TB, link Link) *Network {
	t.Helper()
	n, err := New(link)
	if errors.Is(err, ErrUnavailable) && (os.Getenv("KEYAK_REQUIRE_TOOLS") == "" || os.Geteuid() != 0) {
		t.Skip(err)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(n.Close)
	return n
}

// Blackout makes the link drop every new packet in silence, or work again.
func (n *Network) Blackout(on bool) { n.dark.Store(on) }

// MoveClient takes the client's address away and gives it another, as when a
// laptop joins a new network. Its connections to the server go silent; those on
// its loopback are not touched.
func (n *Network) MoveClient() error {
	next := n.Client.Addr().Next()
	if lastClientAddr.Less(next) {
		next = firstClientAddr
	}
	return n.Client.setAddr(next)
}

// Close removes the link. The kernel removes each host once the last of its
// sockets and processes has gone.
func (n *Network) Close() {
	n.closing.Do(func() {
		close(n.done)
		n.Client.close()
		n.Server.close()
		n.running.Wait()
	})
}
