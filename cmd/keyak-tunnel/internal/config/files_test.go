//go:build linux

package config

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testcert"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// piped returns a path like that of a shell's <(printf content).
func piped(t *testing.T, content string) string {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = r.Close() })
	testnet.Must(w.WriteString(content))
	_ = w.Close()
	return fmt.Sprint("/dev/fd/", r.Fd())
}

func TestReloadKeepsWhatCameFromAPipe(t *testing.T) {
	src := Source{File: save(t, serverFile), Files: new(Files), Flags: map[string][]string{
		"key": {piped(t, alicePrivate)}, "psk": {piped(t, psk)}, "old-key": {piped(t, psk)},
	}}
	loadServer(t, src)
	if err := os.WriteFile(src.File, []byte(head), 0o600); err != nil {
		t.Fatal(err)
	}
	for range 2 {
		if s := loadServer(t, src); s.Key.Public().String() != alicePublic || len(s.PSK) != 32 || len(s.OldKeys) != 1 || len(s.Peers) != 0 {
			t.Errorf("got %+v", s)
		}
	}

	src = Source{File: piped(t, head+peer), Files: new(Files), Flags: map[string][]string{"key": {piped(t, alicePrivate)}}}
	loadServer(t, src)
	if s := loadServer(t, src); len(s.Peers) != 1 || !strings.Contains(s.Warnings[0], "cannot be read again") {
		t.Errorf("got %+v", s)
	}
}

func TestReloadTakesWhatAFIFOHasAndWaitsForNoWriter(t *testing.T) {
	src := Source{File: save(t, serverFile), Files: new(Files)}
	loadServer(t, src)
	key := filepath.Join(filepath.Dir(src.File), "psk")
	if os.Remove(key) != nil || syscall.Mkfifo(key, 0o600) != nil {
		t.Fatal("cannot make a FIFO")
	}
	if _, err := LoadServer(src); err == nil || !strings.Contains(err.Error(), "a reload does not wait") {
		t.Errorf("with no writer: got %v", err)
	}

	// An idle reader keeps the data in the FIFO after its writer has gone.
	holder := testnet.Must(os.OpenFile(key, os.O_RDONLY|syscall.O_NONBLOCK, 0))
	defer func() { _ = holder.Close() }()
	if err := os.WriteFile(key, []byte(psk), 0); err != nil {
		t.Fatal(err)
	}
	want := loadServer(t, src).PSK
	silent := testnet.Must(os.OpenFile(key, os.O_WRONLY, 0))
	defer func() { _ = silent.Close() }()
	if got := loadServer(t, src).PSK; len(got) != 32 || string(got) != string(want) {
		t.Error("with a silent writer, the key was not kept")
	}
}

func TestAdviceOnAKeysModeCanBeFollowed(t *testing.T) {
	for _, tt := range []struct {
		mode     fs.FileMode
		canChmod bool
		want     string
	}{
		{0o600, true, ""}, {0o640, true, "chmod 600"}, {0o604, true, "chmod 600"},
		{0o440, false, ""}, {0o640, false, ""}, {0o444, false, "what mounts it"},
	} {
		if got := exposure("k", tt.mode, tt.canChmod); !strings.Contains(got, tt.want) || (got == "") != (tt.want == "") {
			t.Errorf("%+v: got %q", tt, got)
		}
	}
}

func TestEverySettingRefusesADeviceOrAHugeFileAtAStatedSize(t *testing.T) {
	huge := save(t, "")
	if err := os.Truncate(huge, 1<<36); err != nil {
		t.Fatal(err)
	}
	cert := saveWithPEM(t, "", string(testcert.New("a.test").PEM), "")
	for _, path := range []string{"/dev/zero", "/dev/urandom", huge} {
		refused := func(what string, err error, limit string) {
			if !strings.Contains(fmt.Sprint(err), path+" is too large: the limit is "+limit) {
				t.Errorf("%s as %s: got %v", path, what, err)
			}
		}
		_, _, err := Load(path)
		refused("the file to check", err, "4 MiB")
		_, err = ControlSocket(Source{File: path})
		refused("the file for status", err, "4 MiB")
		for flag, limit := range map[string]string{"key": "64 KiB", "psk": "64 KiB", "old-key": "64 KiB", "tls-key": "64 KiB", "tls-cert": "4 MiB"} {
			flags := map[string][]string{"tls-cert": {filepath.Join(filepath.Dir(cert), "cert")}}
			flags[flag] = []string{path}
			_, err = LoadServer(Source{File: save(t, head), Flags: flags})
			refused(flag, err, limit)
		}
		_, err = LoadClient(Source{File: save(t, clientHead), Flags: map[string][]string{"tls-ca": {path}}})
		refused("tls-ca", err, "4 MiB")
	}
}

func TestCheckReadsAPipeButRefusesOneWithNoWriter(t *testing.T) {
	t.Parallel()
	if _, _, err := Load(piped(t, "listen = ':1'\nkey = '"+piped(t, alicePrivate)+"'")); err != nil {
		t.Error(err)
	}
	file := save(t, head+"psk = 'fifo'")
	if err := syscall.Mkfifo(filepath.Join(filepath.Dir(file), "fifo"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, _, err := Load(file); !strings.Contains(fmt.Sprint(err), "no writer opened") {
		t.Errorf("got %v", err)
	}
}
