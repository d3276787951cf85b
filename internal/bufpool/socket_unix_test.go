//go:build unix

package bufpool

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/testnet"
)

func TestCopyFromASocketEndsAsReadWould(t *testing.T) {
	for want, end := range map[error]func(writer, reader *net.TCPConn) error{
		nil:                    func(w, _ *net.TCPConn) error { return w.CloseWrite() },
		syscall.ECONNRESET:     func(w, _ *net.TCPConn) error { return errors.Join(w.SetLinger(0), w.Close()) },
		os.ErrDeadlineExceeded: func(_, r *net.TCPConn) error { return r.SetReadDeadline(time.Now()) },
		net.ErrClosed:          func(_, r *net.TCPConn) error { return r.Close() },
	} {
		a, b, err := testnet.Loopback()
		if err != nil {
			t.Fatal(err)
		}
		out, in := io.Pipe()
		copied := testnet.Async(func() error { _, err := Copy(in, b); return err })
		for _, size := range []int{1, 5000, bulkSize / 8, bulkSize/8 + 1, 3 * bulkSize} {
			data, got := testnet.Data(1, size), make([]byte, size)
			go func() { _ = testnet.Write(a, data) }()
			if testnet.Must(io.ReadFull(out, got)); !bytes.Equal(got, data) {
				t.Errorf("%d bytes arrived changed", size)
			}
		}
		testnet.WantErr(t, "ending", end(a.(*net.TCPConn), b.(*net.TCPConn)), nil)
		testnet.WantErr(t, "Copy", copied(), want)
		a.Close()
		b.Close()
	}
}
