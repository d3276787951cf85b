package socket

import (
	"net/netip"
	"os/exec"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/internal/testkit/wan"
)

// twoHosts returns a network with IPv6, whose server has two addresses of each family.
func twoHosts(t *testing.T) *wan.Network {
	network := wan.ForTest(t, wan.Link{})
	if _, err := exec.LookPath("ip"); err != nil {
		t.Skip(err)
	}
	for host, changes := range map[*wan.Host][]string{
		network.Server: {"192.0.2.9/24 dev wan0", "2001:db8::1/64 dev wan0 nodad", "2001:db8::9/64 dev wan0 nodad", "fe80::1/64 dev wan0 nodad"},
		network.Client: {"2001:db8::2/64 dev wan0 nodad", "fe80::2/64 dev wan0 nodad"},
	} {
		for _, change := range changes {
			if out, err := host.Command("ip", strings.Fields("address add "+change)...).CombinedOutput(); err != nil {
				t.Fatalf("adding %s: %v: %s", change, err, out)
			}
		}
	}
	return network
}

func listenOn(t *testing.T, host *wan.Host, bind string) (conn PacketConn) {
	t.Helper()
	if err := host.Do(func() (err error) {
		conn, err = System{}.ListenUDP(endpoint.Addr{Host: bind, UDP: true})
		return err
	}); err != nil {
		t.Fatal(err)
	}
	return ownUDP(t, conn)
}

func TestWildcardRepliesLeaveFromAnAddressOfTheInterface(t *testing.T) {
	network := twoHosts(t)
	const wan0 = "%2" // by its index, since package net looks names up outside the namespace
	for _, tt := range []struct{ binds, from, to, replyFrom string }{
		{"* 0.0.0.0", "192.0.2.2", "192.0.2.9", "192.0.2.9"},
		{"* 0.0.0.0 192.0.2.255", "192.0.2.2", "192.0.2.255", "192.0.2.1"},
		{"* 0.0.0.0", "192.0.2.2", "255.255.255.255", "192.0.2.1"},
		{"0.0.0.0", "192.0.2.2", "224.0.0.1", "192.0.2.1"}, // a socket of both families hears no group of IPv4
		{"* ::", "2001:db8::2", "2001:db8::1", "2001:db8::1"},
		{"* ::", "2001:db8::2", "2001:db8::9", "2001:db8::9"},
		{"* ::", "2001:db8::2", "fe80::1" + wan0, "fe80::1"},
		{"* ::", "fe80::2" + wan0, "fe80::1" + wan0, "fe80::1"},
		{"* ::", "2001:db8::2", "ff02::1" + wan0, "2001:db8::"},
		{"* ::", "fe80::2" + wan0, "ff02::1" + wan0, "fe80::"},
	} {
		for bind := range strings.FieldsSeq(tt.binds) {
			t.Run(bind+" from "+tt.from+" to "+tt.to, func(t *testing.T) {
				ln, visitor := listenOn(t, network.Server, bind), listenOn(t, network.Client, tt.from)
				to := netip.AddrPortFrom(netip.MustParseAddr(tt.to), AddrPort(ln.Addr()).Port())
				testnet.WantErr(t, "the query", visitor.Send(Datagram{Remote: to}), nil)
				query := testnet.Must(ln.Receive())
				if query.Remote.Addr().Zone() != "" {
					query.Remote = netip.AddrPortFrom(query.Remote.Addr().WithZone(wan0[1:]), query.Remote.Port())
				}
				if err := ln.Send(query); err != nil {
					t.Fatal(err)
				}
				if reply := testnet.Must(visitor.Receive()); !strings.HasPrefix(reply.Remote.Addr().String(), tt.replyFrom) {
					t.Errorf("the reply came from %v, want %s", reply.Remote, tt.replyFrom)
				}
			})
		}
	}
}

func TestNothingWiderThanTheAddressIsBound(t *testing.T) {
	network := wan.ForTest(t, wan.Link{})
	for host, want := range map[string]string{"239.1.2.3": "multicast", "::ffff:239.1.2.3": "multicast", "ff05::2": "multicast", "::%2": "every interface"} {
		_ = network.Server.Do(func() error {
			udp, udpErr := System{}.ListenUDP(endpoint.Addr{Host: host, UDP: true})
			tcp, tcpErr := System{}.Listen(endpoint.Addr{Host: host}, Application)
			for _, err := range []error{udpErr, tcpErr} {
				if err == nil || !strings.Contains(err.Error(), want) {
					t.Errorf("%s: got %v, %v and %v; want %q", host, udp, tcp, err, want)
				}
			}
			return nil
		})
	}
}
