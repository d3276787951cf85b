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

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestCopyFromASocketEndsAsReadWould(t *testing.T) {
	for want, end := range map[error]func(writer, reader *net.TCPConn) error{
		nil:                    func(w, _ *net.TCPConn) error { return w.CloseWrite() },
		syscall.ECONNRESET:     func(w, _ *net.TCPConn) error { return errors.Join(w.SetLinger(0), w.Close()) },
		os.ErrDeadlineExceeded: func(_, r *net.TCPConn) error { return r.SetReadDeadline(time.Now()) },
		net.ErrClosed:          func(_, r *net.TCPConn) error { return r.Close() },
	} {
		a, b := testnet.TCPPair(t)
		out, in := io.Pipe()
		copied := testnet.Async(func() error { _, err := Copy(in, b); return err })
		for _, size := range []int{1, 5000, smallRead, smallRead + 1, burstSize, 3 * bulkSize} {
			data, got := testnet.Data(1, size), make([]byte, size)
			go func() { _ = testnet.Write(a, data) }()
			if testnet.Must(io.ReadFull(out, got)); !bytes.Equal(got, data) {
				t.Errorf("%d bytes arrived changed", size)
			}
		}
		testnet.WantErr(t, "ending", end(a, b), nil)
		testnet.WantErr(t, "Copy", copied(), want)
	}
}

// A stoppingWriter fails once it has taken so many bytes.
type stoppingWriter struct{ left int }

func (w *stoppingWriter) Write(p []byte) (int, error) {
	if w.left -= len(p); w.left == 0 {
		return len(p), io.ErrClosedPipe
	}
	return len(p), nil
}

func TestASocketStillWakesItsReaderAfterABulkCopy(t *testing.T) {
	far, near := testnet.TCPPair(t)
	data := make([]byte, 32<<20)
	sent := testnet.Async(func() error { return testnet.Write(far, data) })
	_, err := Copy(&stoppingWriter{len(data)}, near)
	testnet.WantErr(t, "Copy", err, io.ErrClosedPipe)
	testnet.WantErr(t, "Write", sent(), nil)

	time.AfterFunc(20*time.Millisecond, func() { _ = testnet.Write(far, []byte{1}) }) // Read waits by then
	testnet.WantErr(t, "SetDeadline", near.SetDeadline(time.Now().Add(10*time.Second)), nil)
	testnet.WantErr(t, "Read", testnet.ReadByte(near), nil)
}

// A capacityWriter reports the capacity of each buffer that it is given.
type capacityWriter chan [2]int

func (w capacityWriter) Write(p []byte) (int, error) {
	w <- [2]int{len(p), cap(p)}
	return len(p), nil
}

func TestABurstDoesNotHoldTheLargestBuffer(t *testing.T) {
	far, near := testnet.TCPPair(t)
	writes := make(capacityWriter)
	copied := testnet.Async(func() error { _, err := Copy(writes, near); return err })
	for size, limit := range map[int]int{100: probeSize, 64 << 10: burstSize} {
		go func() { _ = testnet.Write(far, make([]byte, size)) }()
		for left := size; left > 0; {
			got := <-writes
			if left -= got[0]; got[1] > limit {
				t.Errorf("%d bytes were held in a buffer of %d", size, got[1])
			}
		}
	}
	testnet.WantErr(t, "ending", errors.Join(far.Close(), copied()), nil)
}
