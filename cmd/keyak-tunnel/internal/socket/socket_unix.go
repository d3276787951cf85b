//go:build unix

package socket

import "golang.org/x/sys/unix"

func resetOnClose(fd uintptr) error {
	return unix.SetsockoptLinger(int(fd), unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
}

// restrictBeforeBind leaves no moment in which others could connect. Only
// Linux carries the mode over to the file; elsewhere the call fails harmlessly.
func restrictBeforeBind(fd uintptr) error {
	_ = unix.Fchmod(int(fd), 0o600)
	return nil
}

func hasPeer(fd uintptr) error {
	_, err := unix.Getpeername(int(fd))
	return err
}

func shutDownWrite(fd uintptr) { _ = unix.Shutdown(int(fd), unix.SHUT_WR) }

func hungUp(fd uintptr) bool {
	fds := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLOUT}}
	_, err := unix.Poll(fds, 0)
	return err == nil && fds[0].Revents&(unix.POLLHUP|unix.POLLERR) != 0
}

func takeError(fd uintptr) error {
	if errno, err := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_ERROR); err == nil && errno != 0 {
		return unix.Errno(errno)
	}
	return nil
}
