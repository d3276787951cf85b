package resume

import "golang.org/x/sys/windows"

// pathErrors come from this host or a router.
var pathErrors = []error{
	windows.WSAETIMEDOUT, windows.WSAENETDOWN, windows.WSAENETUNREACH, windows.WSAEHOSTDOWN, windows.WSAEHOSTUNREACH,
	windows.WSAEADDRNOTAVAIL, windows.WSAECONNABORTED, windows.WSAEACCES, windows.WSAENETRESET,
	windows.ERROR_NETWORK_UNREACHABLE, windows.ERROR_HOST_UNREACHABLE,
}
