//go:build !linux && !darwin

package socket

func sendQueue(uintptr) int { return 0 }
