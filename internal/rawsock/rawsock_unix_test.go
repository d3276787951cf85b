//go:build unix && !aix

package rawsock

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// A countingLender knows whether its buffer is out.
type countingLender struct {
	buf    [100]byte
	out    int
	unused chan struct{}
}

func newLender() *countingLender { return &countingLender{unused: make(chan struct{}, 100)} }

func (l *countingLender) Room() []byte { l.out++; return l.buf[:] }
func (l *countingLender) Unused()      { l.out--; l.unused <- struct{}{} }

func TestOnlyBareStreamSocketsQualify(t *testing.T) {
	tcp, _ := testnet.TCPPair(t)
	var datagrams net.Conn = testnet.Must(net.ListenUnixgram("unixgram", &net.UnixAddr{Name: filepath.Join(t.TempDir(), "s")}))
	defer datagrams.Close()
	if From(tcp) == nil || From(struct{ *net.TCPConn }{tcp}) != nil || From(datagrams) != nil {
		t.Error("want a Socket for TCP, and none for a wrapper or for datagrams")
	}
}

func TestReadWaitsWithoutABuffer(t *testing.T) {
	for _, mode := range []string{"as net leaves it", "blocking"} {
		a, b := testnet.TCPPair(t)
		socket, lender := From(b), newLender()
		if mode == "blocking" {
			testnet.WantErr(t, mode, socket.raw.Control(func(fd uintptr) { _ = syscall.SetNonblock(int(fd), false) }), nil)
		}
		var n int
		read := testnet.Async(func() (err error) { n, err = socket.Read(lender); return err })
		select {
		case <-lender.unused:
		case <-time.After(200 * time.Millisecond):
			if mode != "blocking" {
				<-lender.unused
			}
		}
		runtime.GC() // would never end during a raw call that blocks
		testnet.WantErr(t, "Write", testnet.Write(a, []byte("hello")), nil)
		if err := read(); err != nil || string(lender.buf[:n]) != "hello" || lender.out != 1 {
			t.Errorf("%s: read %q, %v, with %d buffers out", mode, lender.buf[:n], err, lender.out)
		}
	}
}

func TestWriteNowStopsWhereWriteWaits(t *testing.T) {
	a, b := testnet.TCPPair(t)
	socket, data := From(a), testnet.Data(1, 32<<20)
	n, err := socket.WriteNow(data)
	if err != nil || n == 0 || n == len(data) {
		t.Fatalf("WriteNow = %d, %v; want a part of %d", n, err, len(data))
	}
	sent := testnet.Async(func() error { return errors.Join(testnet.Write(socket, data[n:]), a.CloseWrite()) })
	if got, err := io.ReadAll(b); err != nil || !bytes.Equal(got, data) {
		t.Errorf("%d of %d bytes arrived, or changed: %v", len(got), len(data), err)
	}
	testnet.WantErr(t, "Write", sent(), nil)
}

func TestErrorsAreThoseOfPackageNet(t *testing.T) {
	for want, end := range map[error]func(near, far *net.TCPConn) error{
		os.ErrDeadlineExceeded: func(near, _ *net.TCPConn) error { return near.SetDeadline(time.Unix(1, 0)) },
		net.ErrClosed:          func(near, _ *net.TCPConn) error { return near.Close() },
		syscall.ECONNRESET:     func(_, far *net.TCPConn) error { return errors.Join(far.SetLinger(0), far.Close()) },
	} {
		near, far := testnet.TCPPair(t)
		socket := From(near)
		testnet.WantErr(t, "ending", end(near, far), nil)
		_, readErr := socket.Read(newLender())
		testnet.WantErr(t, "Read", readErr, want)
		if op, ok := errors.AsType[*net.OpError](readErr); !ok || op.Op != "read" || op.Net != "tcp" {
			t.Errorf("Read failed with %#v", readErr)
		}
		if ours, theirs := testnet.Write(socket, []byte{1}), testnet.Write(near, []byte{1}); ours == nil || ours.Error() != theirs.Error() {
			t.Errorf("Write failed with %v, and net's with %v", ours, theirs)
		}
	}
}
