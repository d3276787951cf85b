// Package socks is the server's half of SOCKS5 CONNECT without authentication
// (RFC 1928). It only parses and answers; the caller makes the connection.
package socks

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
)

const (
	version = 5

	methodNone         = 0
	methodUnacceptable = 0xff

	commandConnect = 1

	addressIPv4 = 1
	addressName = 3
	addressIPv6 = 4
)

// A Code is the outcome of a request.
type Code byte

// The reply codes of RFC 1928, section 6.
const (
	Succeeded          Code = 0
	GeneralFailure     Code = 1
	NotAllowed         Code = 2
	NetworkUnreachable Code = 3
	HostUnreachable    Code = 4
	ConnectionRefused  Code = 5
	badCommand         Code = 7
	badAddressType     Code = 8
)

// ReadRequest greets the application and returns the target that it asks for,
// reading no byte beyond the request. After a nil error the caller must Reply;
// after any other, the application has had what answer there is.
func ReadRequest(conn io.ReadWriter) (endpoint.Addr, error) {
	if err := greet(conn); err != nil {
		return endpoint.Addr{}, err
	}
	head, err := read(conn, 4)
	if err != nil {
		return endpoint.Addr{}, err
	}
	if head[0] != version {
		return reject(conn, GeneralFailure, errors.New("malformed SOCKS5 request"))
	}
	var raw []byte
	switch head[3] {
	case addressIPv4:
		raw, err = read(conn, 4)
	case addressIPv6:
		raw, err = read(conn, 16)
	case addressName:
		raw, err = readCounted(conn)
	default:
		return reject(conn, badAddressType, fmt.Errorf("unknown SOCKS5 address type %d", head[3]))
	}
	if err != nil {
		return endpoint.Addr{}, err
	}
	port, err := read(conn, 2)
	if err != nil {
		return endpoint.Addr{}, err
	}
	if head[1] != commandConnect {
		return reject(conn, badCommand, fmt.Errorf("SOCKS5 command %d is not supported, only CONNECT", head[1]))
	}

	host := string(raw)
	if head[3] != addressName {
		ip, _ := netip.AddrFromSlice(raw)
		host = ip.String()
	}
	target := endpoint.Addr{Port: binary.BigEndian.Uint16(port)}
	if target.Host, err = endpoint.ParseHost(host); err != nil {
		return reject(conn, HostUnreachable, err)
	}
	if target.Port == 0 {
		return reject(conn, ConnectionRefused, errors.New("nothing can connect to port 0"))
	}
	return target, nil
}

// Reply answers a request. The bound address is left as zeros: it belongs to
// the far network, and CONNECT has no use for it.
func Reply(w io.Writer, code Code) error {
	_, err := w.Write([]byte{version, byte(code), 0, addressIPv4, 0, 0, 0, 0, 0, 0})
	return err
}

func greet(conn io.ReadWriter) error {
	first, err := read(conn, 1)
	if err != nil {
		return err
	}
	if first[0] != version {
		return errors.New("the application does not speak SOCKS5: set its proxy to socks5h://, not SOCKS4 or HTTP")
	}
	methods, err := readCounted(conn)
	if err != nil {
		return err
	}
	if !slices.Contains(methods, methodNone) {
		_, _ = conn.Write([]byte{version, methodUnacceptable})
		return errors.New("the application insists on SOCKS5 authentication: remove its proxy user and password")
	}
	_, err = conn.Write([]byte{version, methodNone})
	return err
}

func reject(w io.Writer, code Code, why error) (endpoint.Addr, error) {
	_ = Reply(w, code) // why is the better news
	return endpoint.Addr{}, why
}

func read(r io.Reader, n int) ([]byte, error) {
	b := make([]byte, n)
	if _, err := io.ReadFull(r, b); err != nil {
		return nil, fmt.Errorf("reading the SOCKS5 request: %w", err)
	}
	return b, nil
}

func readCounted(r io.Reader) ([]byte, error) {
	n, err := read(r, 1)
	if err != nil {
		return nil, err
	}
	return read(r, int(n[0]))
}
