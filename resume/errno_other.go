//go:build !windows

package resume

import "syscall"

// pathErrors come from this host or a router. EPERM and EACCES are a local
// firewall's, such as that of a VPN which is reconnecting.
var pathErrors = []error{
	syscall.ETIMEDOUT, syscall.ENETDOWN, syscall.ENETUNREACH, syscall.EHOSTDOWN, syscall.EHOSTUNREACH,
	syscall.EADDRNOTAVAIL, syscall.ECONNABORTED, syscall.EPERM, syscall.EACCES,
}
