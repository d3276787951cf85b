package main

import "golang.org/x/sys/unix"

// setUndumpable is needed because Linux ignores the limit on cores when it hands
// them to a program, such as systemd-coredump or apport.
func setUndumpable() { _ = unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0) }
