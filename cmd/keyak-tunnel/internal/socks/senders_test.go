package socks

import (
	"io"
	"net/netip"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
)

func TestAssociateTakesOnlyTheVisitorsDatagrams(t *testing.T) {
	type datagram struct {
		from, to uint16 // ports
		taken    bool
	}
	anyPort := []datagram{{7, 53, true}, {8, 53, true}}
	itsOwnPort := []datagram{{8, 53, false}, {7, 53, true}, {8, 53, false}, {8, 7, false}, {7, 7, true}}
	itsTarget := []datagram{{8, 0, false}, {8, 7, true}, {8, 53, true}, {9, 7, false}, {9, 53, false}}
	for _, tt := range []struct {
		name, visitor, named string
		sequences            [][]datagram
	}{
		{"nothing", "10.0.0.1", "\x01\x00\x00\x00\x00\x00\x00", [][]datagram{anyPort}},
		{"another's address", "10.0.0.1", "\x01\x0a\x00\x00\x02\x00\x07", [][]datagram{anyPort}},
		{"a name", "10.0.0.1", "\x03\x09localhost\x00\x07", [][]datagram{anyPort}},
		{"a port", "10.0.0.1", "\x01\x00\x00\x00\x00\x00\x07", [][]datagram{itsOwnPort, itsTarget}},
		{"its address", "127.0.0.1", "\x01\x7f\x00\x00\x01\x00\x07", [][]datagram{itsOwnPort, itsTarget}},
		{"its address as text", "127.0.0.1", "\x03\x09127.0.0.1\x00\x07", [][]datagram{itsOwnPort, itsTarget}},
		{"its address, mapped", "127.0.0.1", "\x04" + strings.Repeat("\x00", 10) + "\xff\xff\x7f\x00\x00\x01\x00\x07", [][]datagram{itsOwnPort, itsTarget}},
		{"its IPv6 address", "::1", "\x04" + strings.Repeat("\x00", 15) + "\x01\x00\x07", [][]datagram{itsOwnPort, itsTarget}},
	} {
		req, err := ReadRequest(duplex{strings.NewReader(hello + "\x05\x03\x00" + tt.named), io.Discard})
		if err != nil || !req.Associate {
			t.Fatalf("naming %s: %+v, %v", tt.name, req, err)
		}
		visitor := netip.MustParseAddr(tt.visitor)
		for _, sequence := range tt.sequences {
			senders := req.Senders(visitor)
			for i, d := range sequence {
				target := endpoint.Addr{Port: d.to}
				if senders.Admit(netip.AddrPortFrom(visitor.Next(), d.from), target) {
					t.Errorf("naming %s: another host's datagram was taken", tt.name)
				}
				if senders.Admit(netip.AddrPortFrom(visitor, d.from), target) != d.taken {
					t.Errorf("naming %s: datagram %d of %v", tt.name, i, sequence)
				}
			}
		}
	}
}
