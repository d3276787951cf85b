package socket

import (
	"net"
	"runtime"
)

// HidesDelivery reports whether a reset of conn may discard data though [Undelivered]
// returns 0. Windows does not say what a socket has yet to send, and a reset there
// also discards what the receiver has not read. The answer is false once conn is closed.
func HidesDelivery(conn net.Conn) bool {
	_, isTCP := conn.(*net.TCPConn)
	return isTCP && runtime.GOOS == "windows" && Connected(conn)
}
