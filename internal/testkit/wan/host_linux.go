package wan

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	deviceName    = "wan0"
	deviceQueue   = 10000 // packets; the bottleneck's queue is the one that should drop
	thisNamespace = "/proc/thread-self/ns/net"
)

func newHost(addr netip.Addr, link Link) (*Host, error) {
	h := &Host{congestion: link.Congestion}
	err := inNamespace(func() error { return unix.Unshare(unix.CLONE_NEWNET) }, func() (err error) {
		if h.namespace, err = os.Open(thisNamespace); err == nil {
			h.device, err = openTUN()
		}
		return err
	})
	if err != nil {
		err = fmt.Errorf("%w: %w", ErrUnavailable, err)
	} else {
		err = h.configure(addr, link)
	}
	if err != nil {
		h.close()
		return nil, err
	}
	return h, nil
}

func (h *Host) configure(addr netip.Addr, link Link) error {
	return errors.Join(
		h.setNumber(deviceName, unix.SIOCSIFMTU, cmp.Or(link.MTU, defaultMTU)),
		h.setNumber(deviceName, unix.SIOCSIFTXQLEN, deviceQueue),
		h.bringUp(deviceName),
		h.bringUp("lo"),
		h.setAddr(addr),
		h.scaleReceiveBuffer(link.MTU),
		h.setCongestion("local", "127.0.0.1", "dev", "lo", "table", "local"),
		h.Sysctl("ipv4/tcp_no_metrics_save", "1"), // no connection learns from an earlier one
	)
}

// scaleReceiveBuffer lets a new socket take as many large packets as it would take usual
// ones. A window of two or three packets grows so slowly that BBR may take it for the
// link's limit, and then needs many seconds to find the real one.
func (h *Host) scaleReceiveBuffer(mtu int) error {
	if mtu <= defaultMTU {
		return nil
	}
	return h.Do(func() error {
		setting, err := os.ReadFile("/proc/sys/net/ipv4/tcp_rmem")
		if err != nil {
			return err
		}
		var least, first, most int
		if _, err := fmt.Sscan(string(setting), &least, &first, &most); err != nil {
			return err
		}
		return h.Sysctl("ipv4/tcp_rmem", fmt.Sprint(least, min(first*(mtu/defaultMTU), most), most))
	})
}

// setCongestion gives a route h's congestion control. A namespace's own default
// could only be one of the machine's tcp_allowed_congestion_control. Unlike a default,
// a route overrides what a socket has chosen before it connects or listens.
func (h *Host) setCongestion(route ...string) error {
	if h.congestion == "" {
		return nil
	}
	args := slices.Concat([]string{"route", "replace"}, route, []string{"congctl", h.congestion})
	if out, err := h.Command("ip", args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %q: %s", ErrNoCongestion, h.congestion, cmp.Or(strings.TrimSpace(string(out)), err.Error()))
	}
	return nil
}

// Do calls f on a thread that is on h. Sockets that f opens stay on h wherever
// they are used later. Goroutines that f starts are not on h.
func (h *Host) Do(f func() error) error {
	return inNamespace(func() error { return enter(h.namespace) }, f)
}

func enter(namespace *os.File) error {
	return os.NewSyscallError("setns", unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET))
}

// inNamespace calls f once move has put the thread in another namespace.
func inNamespace(move, f func() error) error {
	runtime.LockOSThread()
	home, err := os.Open(thisNamespace)
	if err == nil {
		defer func() { _ = home.Close() }()
		err = move()
	}
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer func() {
		if err := enter(home); err != nil {
			panic("wan: a thread cannot leave its namespace: " + err.Error())
		}
		runtime.UnlockOSThread()
	}()
	return f()
}

func openTUN() (*os.File, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: "/dev/net/tun", Err: err}
	}
	request, err := unix.NewIfreq(deviceName)
	if err == nil {
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		err = os.NewSyscallError("TUNSETIFF", unix.IoctlIfreq(fd, unix.TUNSETIFF, request))
	}
	if err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), deviceName), nil
}

func (h *Host) setAddr(addr netip.Addr) error {
	err := h.ioctl(deviceName, unix.SIOCSIFADDR, func(r *unix.Ifreq) error { return r.SetInet4Addr(addr.AsSlice()) })
	if err != nil {
		return err
	}
	h.addr.Store(&addr)
	err = h.ioctl(deviceName, unix.SIOCSIFNETMASK, func(r *unix.Ifreq) error { return r.SetInet4Addr([]byte{255, 255, 255, 0}) })
	if err != nil {
		return err
	}
	return h.setCongestion(netip.PrefixFrom(addr, 24).Masked().String(), "dev", deviceName)
}

func (h *Host) setNumber(device string, op uint, value int) error {
	return h.ioctl(device, op, func(r *unix.Ifreq) error { r.SetUint32(uint32(value)); return nil })
}

func (h *Host) bringUp(device string) error {
	return h.ioctl(device, unix.SIOCSIFFLAGS, func(r *unix.Ifreq) error { r.SetUint16(unix.IFF_UP); return nil })
}

// ioctl changes one of h's devices, with the argument that fill gives.
func (h *Host) ioctl(device string, op uint, fill func(*unix.Ifreq) error) error {
	request, err := unix.NewIfreq(device)
	if err == nil {
		err = fill(request)
	}
	if err != nil {
		return err
	}
	return h.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return os.NewSyscallError("socket", err)
		}
		return errors.Join(os.NewSyscallError(fmt.Sprintf("ioctl %#x on %s", op, device), unix.IoctlIfreq(fd, op, request)), unix.Close(fd))
	})
}
