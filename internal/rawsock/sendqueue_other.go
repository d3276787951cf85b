//go:build !linux

package rawsock

import "syscall"

func readTCPState(syscall.RawConn) (tcpState, bool) { return tcpState{}, false }
func setUnsentMark(syscall.RawConn, int) bool       { return false }
func unsent(uintptr) int                            { return 0 }
func writable(uintptr) bool                         { return true }
