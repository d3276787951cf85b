package testnet

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"time"
)

// The checks in this file are what keyaknet's connections promise beyond
// nettest.TestConn.

// TransferUnderDeadlines sends from a to b, over a slow link, with deadlines that
// keep expiring. The exact stream must arrive.
func TransferUnderDeadlines(t *testing.T, a, b net.Conn) {
	data := Data(1, 1<<20)
	var writeTimeouts, readTimeouts int
	sent := Async(func() error {
		for rest := data; len(rest) > 0; {
			_ = a.SetWriteDeadline(time.Now().Add(30 * time.Millisecond))
			n, err := a.Write(rest)
			if rest = rest[n:]; isTimeout(err) {
				writeTimeouts++
			} else if err != nil {
				return err
			}
		}
		return errors.Join(a.SetWriteDeadline(time.Time{}), a.Close())
	})
	var got bytes.Buffer
	for ; ; readTimeouts++ {
		_ = b.SetReadDeadline(time.Now().Add(3 * time.Millisecond))
		if _, err := io.Copy(&got, b); !isTimeout(err) {
			WantErr(t, "Read", err, nil)
			break
		}
	}
	WantErr(t, "Write", sent(), nil)
	if !bytes.Equal(got.Bytes(), data) || writeTimeouts == 0 || readTimeouts == 0 {
		t.Errorf("%d of %d bytes, after %d write and %d read timeouts", got.Len(), len(data), writeTimeouts, readTimeouts)
	}
}

func isTimeout(err error) bool {
	netErr, ok := err.(net.Error) //nolint:errorlint // old callers assert on the error itself
	return ok && netErr.Timeout() && errors.Is(err, os.ErrDeadlineExceeded)
}

// WriteConcurrently checks that long writes to a arrive at b unmixed.
func WriteConcurrently(t *testing.T, a, b net.Conn) {
	const writers, size = 8, 300_000
	for i := range writers {
		go func() { _ = Write(a, bytes.Repeat([]byte{byte(i)}, size)) }()
	}
	message := make([]byte, size)
	for range writers {
		Must(io.ReadFull(b, message))
		if bytes.Count(message, message[:1]) != size {
			t.Fatal("two writes were mixed")
		}
	}
}

// A HalfCloser is a connection whose directions end separately.
type HalfCloser interface {
	net.Conn
	CloseWrite() error
}

// ExchangeAndHalfClose sends bulk data both ways at once. Each end must read all
// of it, and then EOF.
func ExchangeAndHalfClose(t *testing.T, a, b HalfCloser) {
	up, down := Data(1, 1<<20), Data(2, 1<<20)
	sentUp := Async(func() error { return errors.Join(Write(a, up), a.CloseWrite()) })
	sentDown := Async(func() error { return errors.Join(Write(b, down), b.CloseWrite()) })
	read := Async(func() error { WantData(t, a, down, nil); return nil })
	WantData(t, b, up, nil)
	WantErr(t, "writing", errors.Join(sentUp(), sentDown(), read()), nil)
}

// WantFinal checks that err is an error which no caller could take for an expired
// deadline, or for a clean end.
func WantFinal(t *testing.T, what string, err error) {
	t.Helper()
	netErr, ok := errors.AsType[net.Error](err)
	if err == nil || ok && netErr.Timeout() || os.IsTimeout(err) || errors.Is(err, io.EOF) ||
		errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("%s: got %v, want an error that is final", what, err)
	}
}
