package errno

import "golang.org/x/sys/windows"

// Winsock's numbers.
const (
	EACCES       = windows.WSAEACCES
	EADDRINUSE   = windows.WSAEADDRINUSE
	EAGAIN       = windows.WSAEWOULDBLOCK
	ECONNABORTED = windows.WSAECONNABORTED
	ECONNREFUSED = windows.WSAECONNREFUSED
	ECONNRESET   = windows.WSAECONNRESET
	EMFILE       = windows.WSAEMFILE
	ENETUNREACH  = windows.WSAENETUNREACH
	ENOBUFS      = windows.WSAENOBUFS
	ENOMEM       = windows.ERROR_NOT_ENOUGH_MEMORY // which is WSA_NOT_ENOUGH_MEMORY
	EPIPE        = windows.WSAESHUTDOWN
)
