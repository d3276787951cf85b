package scenario

import (
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/flow"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

const anywhereUDP = `allow = ["127.0.0.1:*", "127.0.0.1:*/udp"]` + "\n" + `allow_listen = ["127.0.0.1:*", "127.0.0.1:*/udp"]`

var listeningModes = []endpoint.Mode{endpoint.Local, endpoint.Reverse, endpoint.SOCKS}

// simulateModes runs test for each kind of forward that listens.
func simulateModes(t *testing.T, test func(*rig, *fakeNet, endpoint.Mode)) {
	t.Helper()
	for _, mode := range listeningModes {
		t.Run(mode.String(), func(t *testing.T) { simulate(t, func(r *rig, n *fakeNet) { test(r, n, mode) }) })
	}
}

// A udpApp is an application with one UDP socket.
type udpApp struct {
	rig    *rig
	conn   socket.PacketConn
	addr   endpoint.Addr
	inbox  chan socket.Datagram
	to     netip.AddrPort // of a visitor: the forward
	header []byte         // of a SOCKS visitor: what goes before each datagram
}

func (r *rig) udpApp(host string) udpApp {
	r.Helper()
	return r.udpAppAt(endpoint.Addr{Host: host, UDP: true})
}

func (r *rig) udpAppAt(at endpoint.Addr) udpApp {
	r.Helper()
	conn, err := r.network.ListenUDP(at)
	r.check(err)
	app := udpApp{rig: r, conn: conn, addr: socket.Bound(at, conn), inbox: make(chan socket.Datagram, 2000)}
	var reader sync.WaitGroup
	reader.Go(func() {
		for d, err := conn.Receive(); err == nil; d, err = conn.Receive() {
			app.inbox <- d
		}
	})
	r.Cleanup(func() {
		r.check(conn.Close())
		reader.Wait()
	})
	return app
}

func (a udpApp) send(data []byte) {
	a.rig.Helper()
	a.rig.check(a.conn.Send(socket.Datagram{Data: slices.Concat(a.header, data), Remote: a.to, Local: a.addr.IP()}))
}

func (a udpApp) wantNext(data []byte) socket.Datagram {
	a.rig.Helper()
	select {
	case d := <-a.inbox:
		if !bytes.Equal(d.Data, slices.Concat(a.header, data)) || a.to.IsValid() && d.Remote != a.to {
			a.rig.Fatalf("got %d bytes %.40q from %v; want %d bytes %.40q", len(d.Data), d.Data, d.Remote, len(data), data)
		}
		return d
	case <-time.After(patience):
		a.rig.Fatalf("no datagram came; want %.40q", data)
		return socket.Datagram{}
	}
}

// wantNothing needs a fake clock.
func (a udpApp) wantNothing() {
	a.rig.Helper()
	if time.Sleep(3 * time.Second); len(a.inbox) > 0 {
		a.rig.Errorf("a datagram came: %.40q", (<-a.inbox).Data)
	}
}

// exchange sends data to target and back, and returns the source that target saw.
func (a udpApp) exchange(target udpApp, data []byte) netip.AddrPort {
	a.rig.Helper()
	a.send(data)
	d := target.wantNext(data)
	a.rig.check(target.conn.Send(d))
	a.wantNext(data)
	return d.Remote
}

var ping = []byte("ping")

// A udpRoute leads visitors through a tunnel to one UDP target.
type udpRoute struct {
	testClient
	target  udpApp
	forward string // its line of the config file
	at      netip.AddrPort
	control net.Conn // for SOCKS
	header  []byte
}

// visitorHost is where the fake network's connections come from.
const visitorHost = "192.0.2.7"

func (r *rig) udpRoute(mode endpoint.Mode, server endpoint.Addr, lines ...string) udpRoute {
	r.Helper()
	rt := udpRoute{target: r.udpApp("127.0.0.1")}
	if rt.forward = set(mode.String(), "127.0.0.1:0:"+rt.target.addr.String()); mode == endpoint.SOCKS {
		rt.forward = set("socks", "127.0.0.1:0")
	}
	rt.testClient = r.client(server, append(lines, rt.forward)...)
	listen := rt.forwardAddr()
	if rt.at = netip.AddrPortFrom(listen.IP(), listen.Port); mode == endpoint.SOCKS {
		rt.control, rt.at = r.associate(listen)
		rt.header = binary.BigEndian.AppendUint16([]byte("\x00\x00\x00\x01\x7f\x00\x00\x01"), rt.target.addr.Port)
	}
	return rt
}

// associate speaks RFC 1928, and returns the connection and its relay's address.
func (r *rig) associate(proxy endpoint.Addr) (net.Conn, netip.AddrPort) {
	r.Helper()
	return r.associateAs(proxy, make([]byte, 6))
}

// associateAs is associate for an application that names source, an IPv4 address and a port.
func (r *rig) associateAs(proxy endpoint.Addr, source []byte) (net.Conn, netip.AddrPort) {
	r.Helper()
	conn := r.dial(proxy)
	r.check(testnet.Write(conn, append([]byte("\x05\x01\x00"+"\x05\x03\x00\x01"), source...)))
	r.wantNext(conn, []byte("\x05\x00"+"\x05\x00\x00\x01"))
	relay := make([]byte, 6)
	testnet.Must(io.ReadFull(conn, relay))
	return conn, netip.AddrPortFrom(netip.AddrFrom4([4]byte(relay)), binary.BigEndian.Uint16(relay[4:]))
}

func (rt udpRoute) visitor(host string) udpApp {
	app := rt.rig.udpApp(host)
	app.to, app.header = rt.at, rt.header
	return app
}

// dropped adds up what the ends have counted.
func dropped(reason flow.Reason, ends ...*report.Metrics) (sum int) {
	for _, m := range ends {
		registry := prometheus.NewRegistry()
		registry.MustRegister(m.DatagramsDropped.WithLabelValues(string(reason)))
		sum += int(testnet.Must(registry.Gather())[0].GetMetric()[0].GetCounter().GetValue())
	}
	return sum
}
