//go:build !linux

package rawsock

import "net"

// SetCongestion does nothing: only on Linux does a socket choose its algorithm.
func SetCongestion(net.Conn, string) error { return nil }

// Congestion knows no algorithm.
func Congestion(net.Conn) string { return "" }

// CheckCongestion finds no fault, so that one file of settings suits every system.
func CheckCongestion(string) error { return nil }
