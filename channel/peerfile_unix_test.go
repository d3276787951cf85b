//go:build unix

package channel

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestDevicesAndHugeFilesAreRefusedAtAStatedSize(t *testing.T) {
	huge := filepath.Join(t.TempDir(), "peers")
	wantErr(t, "WriteFile", os.WriteFile(huge, []byte(withKeys("@A alice")), 0o600), nil)
	list := must(LoadPeerList(huge))
	wantErr(t, "Truncate", os.Truncate(huge, 1<<36), nil)

	refused := func(what string, err error, limit string) {
		if !strings.Contains(fmt.Sprint(err), "too large: the limit is "+limit) {
			t.Errorf("%s: got %v", what, err)
		}
	}
	for _, path := range []string{"/dev/zero", huge} {
		_, err := LoadPeerList(path)
		refused("peers in "+path, err, "64 MiB")
		_, err = LoadPrivateKey(path)
		refused("a key in "+path, err, "64 KiB")
	}
	refused("Reload", list.Reload(), "64 MiB")
	if _, ok := list.Name(clientKey.Public()); !ok {
		t.Error("a refused reload emptied the list")
	}
}

func newFIFO(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "fifo")
	wantErr(t, "Mkfifo", syscall.Mkfifo(path, 0o600), nil)
	return path
}

func TestPeersAndKeysMayComeFromAPipe(t *testing.T) {
	piped := func(content []byte) string {
		path := newFIFO(t)
		go func() { _ = os.WriteFile(path, content, 0) }()
		return path
	}
	key := must(LoadPrivateKey(piped(testnet.Must(clientKey.MarshalPEM()))))
	if name, _ := must(LoadPeerList(piped([]byte(withKeys("@A alice"))))).Name(key.Public()); name != "alice" {
		t.Errorf("got the name %q", name)
	}
}

func TestAPipeWithNoWriterIsRefused(t *testing.T) {
	peers, key := newFIFO(t), newFIFO(t)
	loadingKey := testnet.Async(func() error {
		_, err := LoadPrivateKey(key)
		return err
	})
	_, err := LoadPeerList(peers)
	for _, err := range []error{err, loadingKey()} {
		if !strings.Contains(fmt.Sprint(err), "no writer opened within 3s") {
			t.Errorf("got %v", err)
		}
	}
}
