package rawsock

import (
	"syscall"

	"golang.org/x/sys/unix"
)

func readTCPState(raw syscall.RawConn) (state tcpState, ok bool) {
	_ = raw.Control(func(fd uintptr) {
		info, infoErr := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
		buffer, bufferErr := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUF)
		// A sandbox's own TCP may answer with zeros.
		if ok = infoErr == nil && bufferErr == nil && min(info.Snd_cwnd, info.Snd_mss) > 0 && info.Pacing_rate > 0; ok {
			capped := func(n uint64) int { return int(min(n, 1<<30)) }
			segment := uint64(info.Snd_mss)
			state = tcpState{capped(uint64(info.Snd_cwnd) * segment), capped(uint64(info.Unacked) * segment), buffer, capped(info.Pacing_rate)}
		}
	})
	return state, ok
}

func setUnsentMark(raw syscall.RawConn, mark int) (ok bool) {
	_ = raw.Control(func(fd uintptr) {
		ok = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, mark) == nil
	})
	return ok
}

// unsent returns 0 if the kernel does not say.
func unsent(fd uintptr) int {
	n, err := unix.IoctlGetUint32(int(fd), unix.SIOCOUTQNSD)
	if err != nil {
		return 0
	}
	return int(n)
}

// writable is also true after a failure. If it is false, the kernel has taken note
// to wake Go's poller.
func writable(fd uintptr) bool {
	n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLOUT}}, 0)
	return n > 0 || err != nil
}
