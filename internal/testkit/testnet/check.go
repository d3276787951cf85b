package testnet

import (
	"bytes"
	"errors"
	"io"
	"net"
	"testing"
)

// Must returns v, and panics on an error. Unlike t.Fatal, it works on any
// goroutine.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Async runs f, and returns a function that waits for its result.
func Async(f func() error) func() error {
	result := make(chan error, 1)
	go func() { result <- f() }()
	return func() error { return <-result }
}

// Write returns the error of writing p.
func Write(w io.Writer, p []byte) error {
	_, err := w.Write(p)
	return err
}

// ReadByte returns the error of reading a byte.
func ReadByte(r io.Reader) error {
	_, err := r.Read(make([]byte, 1))
	return err
}

// WantErr checks that err matches want, and is no clean end in disguise. A nil
// want means no error.
func WantErr(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) || !errors.Is(want, io.EOF) && errors.Is(err, io.EOF) {
		t.Errorf("%s: got error %v, want %v", what, err, want)
	}
}

// WantData checks that r gives data and then the error end; nil means EOF.
func WantData(t *testing.T, r io.Reader, data []byte, end error) {
	t.Helper()
	got, err := io.ReadAll(r)
	if !bytes.Equal(got, data) {
		t.Errorf("read %d bytes that are not the %d written", len(got), len(data))
	}
	WantErr(t, "end of the stream", err, end)
}

// TCPPair is [Loopback] for a test, at whose end both sockets are closed.
func TCPPair(t testing.TB) (client, server *net.TCPConn) {
	t.Helper()
	a, b, err := Loopback()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { a.Close(); b.Close() })
	return a.(*net.TCPConn), b.(*net.TCPConn)
}
