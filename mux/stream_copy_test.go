package mux

import (
	"bytes"
	"io"
	"net"
	"os"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestABackgroundCopyEndsAsWriteToWould(t *testing.T) {
	for want, end := range map[error]func(p *pair, sender, receiver *Stream) error{
		nil:                    func(_ *pair, a, _ *Stream) error { return a.CloseWrite() },
		ErrReset:               func(_ *pair, a, _ *Stream) error { return a.Reset() },
		net.ErrClosed:          func(_ *pair, _, b *Stream) error { return b.Close() },
		ErrLinkLost:            func(p *pair, _, _ *Stream) error { return p.wire.Close() },
		os.ErrDeadlineExceeded: func(_ *pair, _, b *Stream) error { return b.SetReadDeadline(time.Now().Add(time.Second)) },
	} {
		bubble(t, func(t *testing.T) {
			p := newPair(t, testnet.Link{}, nil)
			a, b := p.open()
			var got bytes.Buffer
			var written int64
			done := make(chan error, 2)
			data := testnet.Data(1, 3*initialWindow)
			wantErr(t, "Write", write(a, data[:10]), nil)
			b.StartWriteTo(bufpool.Job{To: &got, Done: func(n int64, err error) { written = n; done <- err }})
			for _, part := range [][]byte{data[10:11], data[11:]} {
				synctest.Wait()
				wantErr(t, "Write", write(a, part), nil)
			}
			synctest.Wait()
			wantErr(t, "ending", end(p, a, b), nil)
			wantErr(t, "the copy", <-done, want)
			if time.Sleep(time.Minute); len(done) > 0 || written != int64(len(data)) || !bytes.Equal(got.Bytes(), data) {
				t.Errorf("until %v: counted %d and wrote %d of %d bytes, and ended %d more times", want, written, got.Len(), len(data), len(done))
			}
		})
	}
}

func TestAnIdleBackgroundCopyHasNoGoroutine(t *testing.T) {
	bubble(t, func(t *testing.T) {
		const streams = 100
		p := newPair(t, testnet.Link{}, nil)
		synctest.Wait()
		before := runtime.NumGoroutine()
		for range streams {
			a, b := p.open()
			b.StartWriteTo(bufpool.Job{To: io.Discard, Done: func(int64, error) {}})
			wantErr(t, "Write", write(a, []byte{1}), nil)
		}
		if synctest.Wait(); runtime.NumGoroutine()-before > streams/2 {
			t.Errorf("%d goroutines became %d", before, runtime.NumGoroutine())
		}
	})
}
