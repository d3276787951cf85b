//go:build linux || darwin

package config

import (
	"io/fs"
	"os"
	"syscall"
)

// canChmod reports whether the file is this user's, on a file system that can be written.
func canChmod(path string, info fs.FileInfo) bool {
	const readOnly = 1 // ST_RDONLY on Linux, MNT_RDONLY on macOS
	var mount syscall.Statfs_t
	if syscall.Statfs(path, &mount) == nil && mount.Flags&readOnly != 0 {
		return false
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	return !ok || int(stat.Uid) == os.Geteuid()
}
