//go:build unix

package main

import (
	"runtime/debug"
	"syscall"
)

// prepareForCrashes makes a crash end the process by SIGABRT, with no core. Go's
// own way is to exit with 2, which tells a supervisor that the settings are wrong
// and that a restart is useless.
func prepareForCrashes() {
	forbidCores()
	debug.SetTraceback("crash")
}

// forbidCores keeps the keys in memory from reaching a disk.
func forbidCores() {
	_ = syscall.Setrlimit(syscall.RLIMIT_CORE, &syscall.Rlimit{}) // lowering a limit cannot fail
	setUndumpable()
}
