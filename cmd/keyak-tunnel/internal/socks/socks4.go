package socks

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
)

const (
	granted4  = 90
	rejected4 = 91 // version 4 does not tell the causes apart

	maxString = 255
)

var errLongString = fmt.Errorf("a SOCKS4 user or host name is longer than %d bytes", maxString)

func (r Request) readVersion4(conn io.ReadWriter) (Request, error) {
	head, err := read(conn, 7)
	if err != nil {
		return Request{}, err
	}
	command, port, ip := head[0], head[1:3], [4]byte(head[3:])
	host := netip.AddrFrom4(ip).String()
	_, err = readTerminated(conn) // the user's name, which proves nothing
	// In SOCKS4a, the address 0.0.0.x says that a name follows.
	if err == nil && ip[0]|ip[1]|ip[2] == 0 && ip[3] != 0 {
		host, err = readTerminated(conn)
	}
	switch {
	case errors.Is(err, errLongString):
		return r.reject(conn, GeneralFailure, err)
	case err != nil:
		return Request{}, err
	case command != commandConnect:
		return r.reject(conn, BadCommand, fmt.Errorf("SOCKS4 command %d is not supported, only CONNECT", command))
	}
	return r.withTarget(conn, host, port)
}

func version4Reply(code Code) []byte {
	reply := []byte{0, rejected4, 0, 0, 0, 0, 0, 0}
	if code == Succeeded {
		reply[1] = granted4
	}
	return reply
}

// readTerminated reads a string that ends with a zero byte.
func readTerminated(r io.Reader) (string, error) {
	var text []byte
	for len(text) <= maxString {
		b, err := read(r, 1)
		if err != nil || b[0] == 0 {
			return string(text), err
		}
		text = append(text, b[0])
	}
	return "", errLongString
}
