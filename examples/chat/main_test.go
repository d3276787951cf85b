package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/iotest"

	"go.uber.org/goleak"
	"golang.org/x/text/encoding/unicode"

	"github.com/keyaknet/keyaknet/channel"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A transcript is output that a test follows line by line.
type transcript struct {
	t     *testing.T
	lines *bufio.Reader
}

func (tr transcript) next() string {
	tr.t.Helper()
	line, err := tr.lines.ReadString('\n')
	if err != nil {
		tr.t.Fatalf("read %q, %v", line, err)
	}
	return strings.TrimSuffix(line, "\n")
}

func (tr transcript) expect(lines ...string) {
	tr.t.Helper()
	for _, want := range lines {
		if got := tr.next(); got != want {
			tr.t.Fatalf("got %q, want %q", got, want)
		}
	}
}

// A process is the command, running on pipes.
type process struct {
	transcript
	stdin  io.WriteCloser
	cancel func()
	wait   func() error
}

func start(t *testing.T, args ...string) process {
	in, stdin := io.Pipe()
	stdout, out := io.Pipe()
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error, 1)
	go func() {
		err := run(ctx, args, in, out)
		out.CloseWithError(err)
		done <- err
	}()
	wait := sync.OnceValue(func() error { return <-done })
	t.Cleanup(func() { _ = errors.Join(stdin.Close(), stdout.Close(), wait()) })
	return process{transcript{t, bufio.NewReader(stdout)}, stdin, cancel, wait}
}

func startServer(t *testing.T, dir string) (server process, addr, key string) {
	server = start(t, "server", "-addr", "127.0.0.1:0", "-dir", dir)
	must(fmt.Sscanf(server.next(), "listening on %s with the key %s", &addr, &key))
	return server, addr, key
}

// pipeIn runs a client to the end of its input, and returns its output.
func pipeIn(t *testing.T, addr, dir, name, input string) (string, error) {
	var out bytes.Buffer
	err := run(t.Context(), []string{"client", "-addr", addr, "-dir", dir, "-name", name}, strings.NewReader(input), &out)
	return out.String(), err
}

func labelIn(dir, name string) string {
	return label(name, must(channel.LoadPrivateKey(filepath.Join(dir, "client-"+name+".key"))).Public())
}

func pinPath(dir, addr string) string {
	return filepath.Join(dir, strings.ReplaceAll(addr, ":", "_")+".pin")
}

func writeFile(t *testing.T, path, text string) {
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

// savedAs gives a text as different editors and shells save it.
var savedAs = map[string]func(string) string{
	"plain":        func(s string) string { return s },
	"no line end":  func(s string) string { return strings.TrimSuffix(s, "\n") },
	"BOM and CRLF": func(s string) string { return "\ufeff" + strings.ReplaceAll(s, "\n", "\r\n") },
	"UTF-16": func(s string) string {
		return must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(s))
	},
}

func TestConversation(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	server, addr, key := startServer(t, dir)
	alice := start(t, "client", "-addr", addr, "-dir", dir, "-name", "alice")
	alice.expect("* first visit: pinned the server's key " + key)
	a := labelIn(dir, "alice")
	alice.expect("* you joined as " + a)

	bob := start(t, "client", "-addr", addr, "-dir", dir, "-name", "bob")
	b := strings.TrimPrefix(bob.next(), "* you joined as ")
	bob.expect("* " + a + " is here")
	alice.expect("* " + labelIn(dir, "bob") + " joined")
	must(io.WriteString(alice.stdin, "hello\n"))
	bob.expect(a + " hello")
	bob.stdin.Close()
	if err := bob.wait(); err != nil {
		t.Errorf("bob: %v", err)
	}
	alice.expect("* " + b + " left")

	for form, save := range savedAs {
		out, err := pipeIn(t, addr, dir, "carol", save("één\n"+strings.Repeat("x", 5000)+"\ntwo\n"))
		if !errors.Is(err, errTooLong) || !strings.Contains(out, "* not sent: ") {
			t.Fatalf("%s: got %q, %v", form, out, err)
		}
		c := labelIn(dir, "carol")
		alice.expect("* "+c+" joined", c+" één", c+" two", "* "+c+" left")
	}

	server.cancel()
	if err := alice.wait(); !errors.Is(err, channel.ErrTruncated) {
		t.Errorf("after the server stopped: %v", err)
	}
	if _, _, again := startServer(t, dir); again != key {
		t.Error("the server's key changed on a restart")
	}
}

func TestBrokenInputIsAnError(t *testing.T) {
	dir, broken := t.TempDir(), errors.New("broken")
	_, addr, _ := startServer(t, dir)
	if err := run(t.Context(), []string{"client", "-addr", addr, "-dir", dir, "-name", "a"}, iotest.ErrReader(broken), io.Discard); !errors.Is(err, broken) {
		t.Errorf("got %v", err)
	}
}

func TestKeyAndPinFiles(t *testing.T) {
	dir := t.TempDir()
	_, addr, serverKey := startServer(t, dir)
	key, keyPath := must(channel.GenerateKey()), filepath.Join(dir, "client-a.key")
	for form, save := range savedAs {
		writeFile(t, keyPath, save(string(must(key.MarshalPEM()))))
		writeFile(t, pinPath(dir, addr), save(" "+serverKey+" \n"))
		if out, err := pipeIn(t, addr, dir, "a", ""); err != nil || out != "* you joined as "+label("a", key.Public())+"\n" {
			t.Errorf("%s: got %q, %v", form, out, err)
		}
	}

	for _, tt := range []struct{ path, text, want string }{
		{pinPath(dir, addr), key.Public().String(), "THE SERVER'S KEY HAS CHANGED"},
		{pinPath(dir, addr), serverKey[:20], "too short"},
		{pinPath(dir, addr), "", "empty"},
		{pinPath(dir, addr), serverKey + strings.Repeat(" ", maxPin), "up to 64 KiB"},
		{keyPath, "junk", "invalid private key"},
	} {
		writeFile(t, tt.path, tt.text)
		out, err := pipeIn(t, addr, dir, "a", "secret\n")
		if out != "" || err == nil || !strings.Contains(err.Error(), tt.want) || !strings.Contains(err.Error(), tt.path) {
			t.Errorf("got %q, %v; want %q and the path", out, err, tt.want)
		}
		if string(must(os.ReadFile(tt.path))) != tt.text {
			t.Errorf("%s was replaced", tt.path)
		}
	}
}

func TestClientDistrustsTheServersText(t *testing.T) {
	ln := must(channel.Listen("tcp", "127.0.0.1:0", &channel.Config{Key: must(channel.GenerateKey()), VerifyPeer: channel.AnyPeer}))
	defer ln.Close()
	go func() {
		conn := must(ln.Accept())
		defer conn.Close()
		must(io.WriteString(conn, greeting+"\n\x1b]0;title\a\u009b\n"+strings.Repeat("x", 1<<20)+"\nend\n"))
		must(io.ReadAll(conn))
	}()
	out, err := pipeIn(t, ln.Addr().String(), t.TempDir(), "a", "")
	if err != nil || !strings.HasSuffix(out, "\n?]0;title??\n* skipped an over-long line from the server\nend\n") {
		t.Errorf("got %q, %v", out, err)
	}
}

func TestUsage(t *testing.T) {
	for args, want := range map[string]string{
		"":                      "usage:",
		"serve":                 "usage:",
		"server extra":          "usage:",
		"server -port 1":        "not defined: -port",
		"client -dir=":          "give -dir",
		"client -dir=d":         "give -name",
		"client -dir=d -name=/": "give -name",
	} {
		if err := run(t.Context(), strings.Fields(args), nil, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", args, err, want)
		}
	}
	var help strings.Builder
	if err := run(t.Context(), []string{"-h"}, nil, &help); err != nil || !strings.Contains(help.String(), `default "127.0.0.1:7500"`) {
		t.Errorf("-h: got %q, %v", &help, err)
	}
}
