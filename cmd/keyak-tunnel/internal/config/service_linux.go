package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

// These follow the systemd units in deploy/.
const (
	serviceUser   = "keyak-tunnel"
	serviceFolder = "/etc/keyak-tunnel"
)

var hiddenFromService = []string{"/home", "/root", "/run/user", "/tmp", "/var/tmp"}

// serviceAccount returns the service's user if this is root, looking at one of the
// service's files. Else it returns nil.
func serviceAccount(path string) *user.User {
	if os.Geteuid() != 0 || !isWithin(path, serviceFolder) {
		return nil
	}
	account, _ := user.Lookup(serviceUser) // without it, no service is installed
	return account
}

// exposureForService is like [exposure], whose advice would lock the service out of a
// file that root owns. It reports whether path is the service's.
func exposureForService(path string, info fs.FileInfo) (warning string, ok bool) {
	account := serviceAccount(path)
	if account == nil || !info.Mode().IsRegular() || !canChmod(path, info) {
		return "", false
	}
	others := fs.FileMode(0o044)
	if stat, ok := info.Sys().(*syscall.Stat_t); ok && strconv.Itoa(int(stat.Gid)) == account.Gid {
		others = 0o004
	}
	if info.Mode()&others != 0 {
		warning = "other users can read the secret in " + path + "; " + giveToService(path)
	}
	return warning, true
}

func giveToService(path string) string {
	return fmt.Sprintf("run: chown %s %s && chmod 600 %[2]s", serviceUser, path)
}

// warnForService tells root, who can read anything, which of the files that config
// needs the service cannot. It only warns, since root may mean to run it another way.
func (c *Common) warnForService(config string) {
	account := serviceAccount(config)
	if account == nil {
		return
	}
	if c.Congestion.Named() && c.Congestion.Check() == nil && restricted(c.Congestion) {
		c.warn("the service cannot use the congestion control %s: %v", c.Congestion, socket.ErrRestrictedCongestion)
	}
	var visible []string
	for _, path := range c.files.paths() {
		if i := slices.IndexFunc(hiddenFromService, func(folder string) bool { return isWithin(path, folder) }); i >= 0 {
			c.warn("the service cannot read %s: its unit hides %s; %s", path, hiddenFromService[i], copyForService)
		} else {
			visible = append(visible, path)
		}
	}
	err := asUser(account, func() {
		for _, path := range visible {
			if obstacle := obstacleForService(path); obstacle != "" {
				c.warn("the service cannot read %s: %s", path, obstacle)
			}
		}
	})
	if err != nil {
		c.warn("cannot tell whether the user %s can read the files: %v", serviceUser, err)
	}
}

// restricted reports whether the kernel is known to keep an algorithm from ordinary users.
func restricted(algorithm socket.Congestion) bool {
	allowed, err := os.ReadFile("/proc/sys/net/ipv4/tcp_allowed_congestion_control")
	return err == nil && !slices.Contains(strings.Fields(string(allowed)), string(algorithm))
}

const copyForService = "give the user " + serviceUser + " a copy in " + serviceFolder

// obstacleForService runs as the service's user.
func obstacleForService(path string) string {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrPermission) {
		return "its user may not enter a folder on the way; allow that, or " + copyForService
	}
	if err != nil || !info.Mode().IsRegular() {
		return "" // to open a pipe would disturb its writer
	}
	f, err := os.Open(path)
	if err != nil {
		return giveToService(path)
	}
	_ = f.Close()
	return ""
}

// isWithin reports whether path, or the file that it links to, is below folder.
func isWithin(path, folder string) bool {
	path, _ = filepath.Abs(path)
	target, _ := filepath.EvalSymlinks(path)
	return slices.ContainsFunc([]string{path, target}, func(p string) bool { return strings.HasPrefix(p, folder+"/") })
}

// asUser runs f with account's access to files. That leaves modes, groups and ACLs
// for the kernel to judge.
func asUser(account *user.User, f func()) error {
	groups, err := account.GroupIds()
	if err != nil {
		return err
	}
	number := func(id string) int {
		n, _ := strconv.Atoi(id) // on Linux it is one
		return n
	}
	var gids []int
	for _, id := range groups {
		gids = append(gids, number(id))
	}
	// A change of user resets whether the process may leave a core.
	dumpable, _ := unix.PrctlRetInt(unix.PR_GET_DUMPABLE, 0, 0, 0, 0)
	done := make(chan error)
	go func() {
		// These calls change one thread, which ends with this goroutine.
		runtime.LockOSThread()
		err := errors.Join(unix.Setgroups(gids), unix.Setfsgid(number(account.Gid)), unix.Setfsuid(number(account.Uid)),
			unix.Prctl(unix.PR_SET_DUMPABLE, uintptr(dumpable), 0, 0, 0))
		if err == nil {
			f()
		}
		done <- err
	}()
	return <-done
}
