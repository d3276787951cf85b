package endpoint

import (
	"errors"
	"strings"
)

// A Mode says which end of the tunnel listens and who chooses the target.
type Mode uint8

// The modes, with OpenSSH's letters.
const (
	Local   Mode = iota + 1 // -L: the client listens, the server connects
	Reverse                 // -R: the server listens, the client connects
	SOCKS                   // -D: like Local, but each visitor names a target
	Stdio                   // -W: one connection on standard input and output
)

// String returns the mode's name in logs, metrics and config files.
func (m Mode) String() string {
	return [...]string{"", "local", "reverse", "socks", "stdio"}[m]
}

// A Forward is one -L, -R or -D option, or one port of a range. Its two addresses
// are both UDP, or neither is.
type Forward struct {
	Mode   Mode
	Listen Addr
	Target Addr // zero for SOCKS
}

// Slot is equal for two forwards that would listen in the same place.
func (f Forward) Slot() Forward {
	switch {
	case f.Listen.Port == 0 && !f.Listen.IsUnix():
		return f // each gets a port of its own
	case f.Mode == Reverse:
		return Forward{Mode: Reverse, Listen: f.Listen.Primary()}
	}
	return Forward{Mode: Local, Listen: f.Listen.Primary()}
}

// ParseForward parses spec as OpenSSH parses the option of that mode:
//
//	Local, Reverse  [BIND:]PORT:HOST:PORT   [BIND:]PORT:SOCKET
//	                SOCKET:HOST:PORT        SOCKET:SOCKET
//	SOCKS           [BIND:]PORT             SOCKET
//
// A field with a separator is a socket. Without BIND the listener is on Localhost.
func ParseForward(mode Mode, spec string) (Forward, error) {
	parts, err := fields(spec)
	if err != nil {
		return Forward{}, err
	}
	f := Forward{Mode: mode}
	if mode != SOCKS {
		if f.Target, parts, err = cutTarget(mode, parts); err != nil {
			return Forward{}, err
		}
	}
	switch {
	case len(parts) > 2 && mode == SOCKS:
		err = errors.New("want [BIND:]PORT, with an IPv6 address in brackets")
	case len(parts) > 2:
		err = errBrackets
	case len(parts) == 2:
		f.Listen, err = listener(parts[0], parts[1])
	case isPathField(parts[0]):
		f.Listen, err = parsePath(parts[0])
	default:
		f.Listen, err = listener(Localhost, parts[0])
	}
	if err == nil && mode == Local {
		err = CheckRemote(f.Target)
	}
	if err == nil && mode == Reverse {
		err = CheckRemoteListen(f.Listen)
	}
	if err != nil {
		return Forward{}, err
	}
	return f, nil
}

// cutTarget takes the target off the end and leaves at least one field.
func cutTarget(mode Mode, parts []string) (addr Addr, rest []string, err error) {
	switch n := len(parts); {
	case n > 4:
		return Addr{}, nil, errBrackets
	case n >= 2 && isPathField(parts[n-1]):
		addr, err = parsePath(parts[n-1])
		return addr, parts[:n-1], err
	case n >= 3:
		addr, err = target(parts[n-2], parts[n-1])
		return addr, parts[:n-2], err
	case mode == Reverse:
		return Addr{}, nil, errors.New("want [BIND:]PORT:HOST:PORT; a reverse forward needs a fixed target")
	}
	return Addr{}, nil, errors.New("want [BIND:]PORT:HOST:PORT, as in 5432:db.internal:5432")
}

// CheckRemote reports whether a can be sent to the server, whose working
// directory the client does not know.
func CheckRemote(a Addr) error {
	if strings.HasPrefix(a.Path, ".") {
		return errors.New("a socket path on the server must be absolute")
	}
	return nil
}

// CheckRemoteListen reports whether the server can be asked to listen on a.
// Names are ruled out so that the address in a rule is the address bound.
func CheckRemoteListen(a Addr) error {
	if a.NeedsResolving() {
		return errors.New("the server listens only on an IP address, localhost or *")
	}
	return CheckRemote(a)
}
