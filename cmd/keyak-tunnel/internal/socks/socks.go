// Package socks is the server's half of SOCKS without authentication: CONNECT and
// UDP ASSOCIATE in SOCKS5 (RFC 1928), and CONNECT in SOCKS4 and SOCKS4a.
// It only parses and answers; the caller makes the connection.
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
	version4 = 4
	version5 = 5

	methodNone         = 0
	methodUnacceptable = 0xff

	commandConnect   = 1
	commandAssociate = 3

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
	BadCommand         Code = 7
	badAddressType     Code = 8
)

// A Request is an application's wish to be connected, or to send datagrams.
type Request struct {
	Target endpoint.Addr // zero with Associate

	// Associate asks for a UDP relay. Source is where the application says that it
	// will send from; its address, its port or both may be zero.
	Associate bool
	Source    netip.AddrPort

	version byte
}

// ReadRequest greets the application and returns what it asks for, reading no
// byte beyond the request. After a nil error the caller must Reply; after any
// other, the application has had what answer there is.
func ReadRequest(conn io.ReadWriter) (Request, error) {
	first, err := read(conn, 1)
	if err != nil {
		return Request{}, err
	}
	r := Request{version: first[0]}
	switch r.version {
	case version4:
		return r.readVersion4(conn)
	case version5:
		return r.readVersion5(conn)
	}
	return Request{}, errors.New("the application does not speak SOCKS: set its proxy to socks5h://, not HTTP")
}

func (r Request) readVersion5(conn io.ReadWriter) (Request, error) {
	if err := greet(conn); err != nil {
		return Request{}, err
	}
	head, err := read(conn, 4)
	if err != nil {
		return Request{}, err
	}
	if head[0] != version5 {
		return r.reject(conn, GeneralFailure, errors.New("malformed SOCKS5 request"))
	}
	host, port, err := readAddress(conn, head[3])
	switch {
	case errors.Is(err, errAddressType):
		return r.reject(conn, badAddressType, err)
	case err != nil:
		return Request{}, err
	case head[1] == commandAssociate:
		ip, _ := netip.ParseAddr(host) // a name says nothing that can be checked
		r.Associate, r.Source = true, netip.AddrPortFrom(ip.Unmap(), binary.BigEndian.Uint16(port))
		return r, nil
	case head[1] != commandConnect:
		return r.reject(conn, BadCommand, fmt.Errorf("SOCKS5 command %d is not supported, only CONNECT and UDP ASSOCIATE", head[1]))
	}
	return r.withTarget(conn, host, port)
}

var errAddressType = errors.New("unknown SOCKS5 address type")

// readAddress reads an address of the given type and its port, and checks neither.
func readAddress(r io.Reader, kind byte) (host string, port []byte, err error) {
	var raw []byte
	switch kind {
	case addressIPv4:
		raw, err = read(r, 4)
	case addressIPv6:
		raw, err = read(r, 16)
	case addressName:
		raw, err = readCounted(r)
	default:
		err = fmt.Errorf("%w %d", errAddressType, kind)
	}
	if err != nil {
		return "", nil, err
	}
	host = string(raw)
	if kind != addressName {
		ip, _ := netip.AddrFromSlice(raw)
		host = ip.String()
	}
	port, err = read(r, 2)
	return host, port, err
}

var errPortZero = errors.New("nothing can connect to port 0")

func (r Request) withTarget(conn io.Writer, host string, port []byte) (_ Request, err error) {
	r.Target.Port = binary.BigEndian.Uint16(port)
	if r.Target.Host, err = endpoint.ParseHost(host); err != nil {
		return r.reject(conn, HostUnreachable, err)
	}
	if r.Target.Port == 0 {
		return r.reject(conn, ConnectionRefused, errPortZero)
	}
	return r, nil
}

// Reply answers a request. The bound address is left as zeros: it belongs to
// the far network, and CONNECT has no use for it.
func (r Request) Reply(w io.Writer, code Code) error {
	reply := []byte{version5, byte(code), 0, addressIPv4, 0, 0, 0, 0, 0, 0}
	if r.version == version4 {
		reply = version4Reply(code)
	}
	_, err := w.Write(reply)
	return err
}

func greet(conn io.ReadWriter) error {
	methods, err := readCounted(conn)
	if err != nil {
		return err
	}
	if !slices.Contains(methods, methodNone) {
		_, _ = conn.Write([]byte{version5, methodUnacceptable})
		return errors.New("the application insists on SOCKS5 authentication: remove its proxy user and password")
	}
	_, err = conn.Write([]byte{version5, methodNone})
	return err
}

func (r Request) reject(w io.Writer, code Code, why error) (Request, error) {
	_ = r.Reply(w, code) // why is the better news
	return Request{}, why
}

func read(r io.Reader, n int) ([]byte, error) {
	b := make([]byte, n)
	if _, err := io.ReadFull(r, b); err != nil {
		return nil, fmt.Errorf("reading the SOCKS request: %w", err)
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
