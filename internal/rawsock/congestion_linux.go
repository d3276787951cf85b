package rawsock

import (
	"errors"
	"net"

	"golang.org/x/sys/unix"
)

// SetCongestion gives the TCP socket beneath conn a congestion control algorithm.
// Without such a socket it does nothing.
func SetCongestion(conn net.Conn, name string) error {
	return onTCPBeneath(conn, func(fd int) error { return setCongestion(fd, name) })
}

// Congestion returns the algorithm of the TCP socket beneath conn, if one is open.
func Congestion(conn net.Conn) (name string) {
	_ = onTCPBeneath(conn, func(fd int) (err error) {
		name, err = unix.GetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION)
		return err
	})
	return name
}

// CheckCongestion returns why this process cannot use an algorithm: [io/fs.ErrNotExist]
// if the kernel lacks it, and [io/fs.ErrPermission] if the kernel restricts it.
func CheckCongestion(name string) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	return errors.Join(setCongestion(fd, name), unix.Close(fd))
}

func setCongestion(fd int, name string) error {
	return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, name)
}

func onTCPBeneath(conn net.Conn, f func(fd int) error) error {
	tcp := tcpBeneath(conn)
	if tcp == nil {
		return nil
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) { err = f(int(fd)) })
	return errors.Join(controlErr, err)
}
