package socket

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"regexp"
	"strings"

	"github.com/keyaknet/keyaknet/internal/rawsock"
)

// A Congestion says which congestion control a link's TCP sockets use: one of the
// constants, or the kernel's name for an algorithm. Only Linux heeds it.
type Congestion string

const (
	// AutoCongestion is BBR where the kernel permits it, unless the other end is on
	// this machine. A link has one window for all its streams, and most other
	// algorithms shrink that for each lost packet.
	AutoCongestion Congestion = "auto"

	// SystemCongestion leaves the choice to the system.
	SystemCongestion Congestion = "system"
)

// The kernel would cut a longer name short, and might find another algorithm by it.
var algorithmName = regexp.MustCompile(`^[a-z0-9_.-]{1,15}$`)

// ParseCongestion reads a Congestion, in upper or lower case.
func ParseCongestion(text string) (Congestion, error) {
	if text = strings.ToLower(text); !algorithmName.MatchString(text) {
		return "", errors.New(`want "auto", "system", or the name of an algorithm, such as "bbr" or "cubic"`)
	}
	return Congestion(text), nil
}

// Named reports whether c is the name of an algorithm.
func (c Congestion) Named() bool { return c != AutoCongestion && c != SystemCongestion && c != "" }

// Check returns why Apply will have no effect, if c is named.
func (c Congestion) Check() error {
	if !c.Named() {
		return nil
	}
	switch err := rawsock.CheckCongestion(string(c)); {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("the kernel has no such algorithm loaded; check the name, or run as root: modprobe tcp_%s", c)
	case errors.Is(err, fs.ErrPermission):
		return ErrRestrictedCongestion
	default:
		return err
	}
}

// ErrRestrictedCongestion says that an algorithm takes CAP_NET_ADMIN.
var ErrRestrictedCongestion = errors.New("the kernel keeps it for root; add it to the sysctl net.ipv4.tcp_allowed_congestion_control")

// Apply gives conn its algorithm, or leaves it the system's if the kernel refuses. conn
// must be connected, since a route's own algorithm overrides any earlier choice.
func (c Congestion) Apply(conn net.Conn) {
	switch {
	case c.Named():
		_ = rawsock.SetCongestion(conn, string(c)) // Check tells why
	case c == AutoCongestion && !withinMachine(conn):
		_ = rawsock.SetCongestion(conn, "bbr")
	}
}

// withinMachine reports whether conn runs on the loopback device, where nothing is
// lost and pacing only costs time.
func withinMachine(conn net.Conn) bool {
	remote := AddrPort(conn.RemoteAddr()).Addr()
	return remote.IsLoopback() || remote == AddrPort(conn.LocalAddr()).Addr()
}

// WithCongestion returns a listener that applies the current choice to each connection of ln.
func WithCongestion(ln net.Listener, current func() Congestion) net.Listener {
	return congestionListener{ln, current}
}

type congestionListener struct {
	net.Listener
	current func() Congestion
}

func (l congestionListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err == nil {
		l.current().Apply(conn)
	}
	return conn, err
}
