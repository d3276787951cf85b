package bufpool

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"testing"
	"testing/iotest"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestGetIsLargeEnough(t *testing.T) {
	for _, size := range sizes {
		for _, n := range []int{size/2 + 1, size} {
			b := Get(n)
			if len(b.B) < n || len(b.B) > size {
				t.Errorf("Get(%d) has %d bytes", n, len(b.B))
			}
			b.Release()
		}
	}
}

type shortWriter struct{}

func (shortWriter) Write(p []byte) (int, error) { return len(p) / 2, nil }

func TestOnlyEOFItselfEndsACopyCleanly(t *testing.T) {
	data := testnet.Data(1, 300_000)
	wrapped := fmt.Errorf("cut: %w", io.EOF)
	drain := func(dst io.Writer, src io.Reader) (int64, error) {
		return CopyWhenReady(dst, src, func() (int, error) { return 1, nil })
	}
	for name, copyAll := range map[string]func(io.Writer, io.Reader) (int64, error){"Copy": Copy, "CopyWhenReady": drain} {
		for end, want := range map[error]error{io.EOF: nil, wrapped: wrapped} {
			var out bytes.Buffer
			n, err := copyAll(&out, iotest.DataErrReader(io.MultiReader(bytes.NewReader(data), iotest.ErrReader(end))))
			if int(n) != len(data) || !bytes.Equal(out.Bytes(), data) || !errors.Is(err, want) {
				t.Errorf("%s until %v: %d bytes, %v", name, end, n, err)
			}
		}
		if n, err := copyAll(shortWriter{}, bytes.NewReader(data[:10])); n != 5 || !errors.Is(err, io.ErrShortWrite) {
			t.Errorf("%s to a short writer: %d bytes, %v", name, n, err)
		}
	}
}
