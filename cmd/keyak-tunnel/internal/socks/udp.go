package socks

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net/netip"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
)

// ReplyAssociated grants a request for a UDP relay, which listens on relay.
func ReplyAssociated(w io.Writer, relay netip.AddrPort) error {
	at := endpoint.Addr{Host: relay.Addr().WithZone("").String(), Port: relay.Port()}
	_, err := w.Write(appendAddress([]byte{version5, byte(Succeeded), 0}, at))
	return err
}

// ParseDatagram takes the header off a datagram that an application has sent to
// the relay (RFC 1928, section 7).
func ParseDatagram(datagram []byte) (target endpoint.Addr, data []byte, err error) {
	switch {
	case len(datagram) < 4 || datagram[0]|datagram[1] != 0:
		return endpoint.Addr{}, nil, errors.New("the datagram has no SOCKS5 header")
	case datagram[2] != 0:
		return endpoint.Addr{}, nil, errors.New("SOCKS5 fragments are not supported")
	}
	rest := bytes.NewBuffer(datagram[4:])
	host, port, err := readAddress(rest, datagram[3])
	if err == nil {
		host, err = endpoint.ParseHost(host)
	}
	if err != nil {
		return endpoint.Addr{}, nil, err
	}
	target = endpoint.Addr{Host: host, Port: binary.BigEndian.Uint16(port), UDP: true}
	if target.Port == 0 {
		return endpoint.Addr{}, nil, errPortZero
	}
	return target, rest.Bytes(), nil
}

// DatagramHeader returns what goes before a reply from target.
func DatagramHeader(target endpoint.Addr) []byte { return appendAddress([]byte{0, 0, 0}, target) }

func appendAddress(b []byte, a endpoint.Addr) []byte {
	switch ip := a.IP(); {
	case ip.Is4():
		b = append(append(b, addressIPv4), ip.AsSlice()...)
	case ip.Is6() && ip.Zone() == "":
		b = append(append(b, addressIPv6), ip.AsSlice()...)
	default:
		b = append(append(b, addressName, byte(len(a.Host))), a.Host...)
	}
	return binary.BigEndian.AppendUint16(b, a.Port)
}
