//go:build unix && !aix

package channel

import (
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// File().Fd() has this effect on a socket, without its owner's knowledge.
func TestASocketInBlockingModeBlocksNothing(t *testing.T) {
	a, b := testnet.TCPPair(t)
	file := must(a.File())
	wantErr(t, "SetNonblock", syscall.SetNonblock(int(file.Fd()), false), nil)
	_ = file.Close()
	client, server := connectOver(t, a, b)

	_ = client.SetReadDeadline(time.Now().Add(10 * time.Millisecond))
	wantErr(t, "Read", readByte(client), os.ErrDeadlineExceeded)
	_ = client.SetReadDeadline(time.Time{})
	read := async(func() error { return readByte(client) })
	must(client.Write([]byte("whole")))
	wantErr(t, "Close", client.Close(), nil)
	wantErr(t, "pending Read", read(), net.ErrClosed)
	wantData(t, server, []byte("whole"), nil)
}
