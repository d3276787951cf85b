package textfile

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestFilesAndPipesAreReadUpToTheLimit(t *testing.T) {
	const limit = 128 << 10 // more than a pipe holds
	for _, size := range []int{0, limit - 1, limit, limit + 1} {
		content := testnet.Data(1, size)
		verify := func(kind string, got []byte, err error) {
			whole := err == nil && string(got) == string(content)
			refused := got == nil && strings.Contains(fmt.Sprint(err), "the limit is 128 KiB")
			if size <= limit && !whole || size > limit && !refused {
				t.Errorf("a %s of %d bytes: got %d, %v", kind, size, len(got), err)
			}
		}

		path := filepath.Join(t.TempDir(), "file")
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
		got, err := Read(path, limit)
		verify("file", got, err)

		r, w, err := os.Pipe()
		if err != nil {
			t.Fatal(err)
		}
		go func() {
			_, _ = w.Write(content)
			_ = w.Close()
		}()
		got, err = ReadOpen(r, limit)
		verify("pipe", got, err)
		_ = r.Close()
	}
}
