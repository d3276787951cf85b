//go:build unix

package main

import (
	"errors"
	"os/signal"
	"syscall"
)

// ignoreOutputSignals keeps the fate of the log from ending or suspending the
// process: a reader that leaves, or a terminal that stops background writers.
func ignoreOutputSignals() { signal.Ignore(syscall.SIGPIPE, syscall.SIGTTOU) }

// keepQuitIgnored restores what Go's runtime has overwritten. A shell ignores
// SIGINT and SIGQUIT together for a background job.
func keepQuitIgnored() {
	if signal.Ignored(syscall.SIGINT) {
		signal.Ignore(syscall.SIGQUIT)
	}
}

func terminalState() terminal {
	fd, err := syscall.Open("/dev/tty", syscall.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY|syscall.O_CLOEXEC, 0)
	switch {
	case err == nil:
		_ = syscall.Close(fd)
		return terminalPresent
	case errors.Is(err, syscall.ENXIO), errors.Is(err, syscall.EIO):
		return terminalAbsent
	}
	return terminalUnknown
}
