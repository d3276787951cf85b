package testnet

import (
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/nettest"
)

func TestPipeIsAConn(t *testing.T) {
	nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) {
		a, b := Pipe(Link{})
		return a, b, func() { _, _ = a.Close(), b.Close() }, nil
	})
}

func TestPipeKeepsItsDelayAndRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := Pipe(Link{Delay: 50 * time.Millisecond, Rate: 100_000})
		began := time.Now()
		go func() {
			_, _ = a.Write(make([]byte, 300_000))
			_ = a.Close()
		}()
		n, err := io.Copy(io.Discard, b)
		if took := time.Since(began); n != 300_000 || err != nil || took != 3050*time.Millisecond {
			t.Errorf("%d bytes in %v, %v", n, took, err)
		}
	})
}
