//go:build !unix

package channel

import "net"

// discardCloseRecord needs a read that does not wait; see close_unix.go.
func discardCloseRecord(net.Conn) {}
