package socket

// hasDatagram leaves the waiting to the read, which holds a buffer meanwhile.
func hasDatagram(uintptr) bool { return true }
