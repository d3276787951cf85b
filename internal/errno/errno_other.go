//go:build !windows

package errno

import "syscall"

// The system's own numbers.
const (
	EACCES       = syscall.EACCES
	EADDRINUSE   = syscall.EADDRINUSE
	EAGAIN       = syscall.EAGAIN
	ECONNABORTED = syscall.ECONNABORTED
	ECONNREFUSED = syscall.ECONNREFUSED
	ECONNRESET   = syscall.ECONNRESET
	EMFILE       = syscall.EMFILE
	ENETUNREACH  = syscall.ENETUNREACH
	ENOBUFS      = syscall.ENOBUFS
	ENOMEM       = syscall.ENOMEM
	EPIPE        = syscall.EPIPE
)
