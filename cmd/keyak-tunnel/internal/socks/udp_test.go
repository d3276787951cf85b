package socks

import (
	"bytes"
	"net/netip"
	"strings"
	"testing"
)

func TestAssociateReplyNamesTheRelay(t *testing.T) {
	var b bytes.Buffer
	if err := ReplyAssociated(&b, netip.MustParseAddrPort("127.0.0.1:258")); err != nil || b.String() != "\x05\x00\x00\x01\x7f\x00\x00\x01\x01\x02" {
		t.Errorf("got %q, %v", &b, err)
	}
}

var datagrams = []struct{ header, target, fault string }{
	{"\x00\x00\x00\x01\x0a\x00\x00\x02\x00\x35", "10.0.0.2:53/udp", ""},
	{"\x00\x00\x00\x04" + strings.Repeat("\x00", 15) + "\x01\x00\x35", "[::1]:53/udp", ""},
	{"\x00\x00\x00\x03\x03dns\x00\x35", "dns:53/udp", ""},
	{"\x00\x00\x01\x03\x03dns\x00\x35", "", "fragments"},
	{"\x00\x00\x00\x03\x02/a\x00\x35", "", "host name"},
	{"\x00\x00\x00\x03\x03dns\x00\x00", "", "port 0"},
	{"\x00\x00\x00\x03\xffdns\x00\x35", "", "EOF"},
	{"\x00\x00\x00\x09", "", "address type"},
	{"plain text", "", "no SOCKS5 header"},
}

func TestDatagramHeaders(t *testing.T) {
	for _, tt := range datagrams {
		for _, payload := range []string{"", "data"} {
			target, data, err := ParseDatagram([]byte(tt.header + payload))
			if tt.fault != "" {
				if err == nil || !strings.Contains(err.Error(), tt.fault) {
					t.Errorf("%q: got %v, want %q", tt.header, err, tt.fault)
				}
			} else if err != nil || target.String() != tt.target || string(data) != payload || string(DatagramHeader(target)) != tt.header {
				t.Errorf("%q: got %v, %q, %v", tt.header, target, data, err)
			}
		}
	}
}

func FuzzParseDatagram(f *testing.F) {
	for _, tt := range datagrams {
		f.Add([]byte(tt.header + "data"))
	}
	f.Fuzz(func(t *testing.T, datagram []byte) {
		target, data, err := ParseDatagram(datagram)
		if err != nil {
			return
		}
		again, againData, err := ParseDatagram(append(DatagramHeader(target), data...))
		if err != nil || again != target || !bytes.Equal(againData, data) || !bytes.HasSuffix(datagram, data) || target.IsUnix() {
			t.Errorf("%v and %q read back as %v and %q, %v", target, data, again, againData, err)
		}
	})
}
