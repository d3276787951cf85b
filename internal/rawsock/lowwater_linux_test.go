//go:build (amd64 || arm64) && !race

package rawsock

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"syscall"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

type plainLender []byte

func (l plainLender) Room() []byte { return l }
func (plainLender) Unused()        {}

func markOf(t *testing.T, s *Socket) (mark int) {
	testnet.WantErr(t, "Control", s.raw.Control(func(fd uintptr) {
		mark = testnet.Must(syscall.GetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVLOWAT))
	}), nil)
	return mark
}

// carry writes data to a, and reads it from s.
func carry(t *testing.T, a net.Conn, s *Socket, data []byte) {
	t.Helper()
	sent := testnet.Async(func() error { return testnet.Write(a, data) })
	room := make(plainLender, 256<<10)
	for rest := data; len(rest) > 0; {
		n, err := s.Read(room)
		if err != nil || !bytes.HasPrefix(rest, room[:n]) {
			t.Fatalf("%d of %d bytes to go: wrong data, or %v", len(rest), len(data), err)
		}
		rest = rest[n:]
	}
	testnet.WantErr(t, "Write", sent(), nil)
}

// raisedPair returns a socket whose mark is raised, and that has nothing to read.
func raisedPair(t *testing.T) (far *net.TCPConn, s *Socket) {
	far, near := testnet.TCPPair(t)
	testnet.WantErr(t, "SetDeadline", near.SetDeadline(time.Now().Add(time.Minute)), nil)
	s = From(Owned{near})
	data := testnet.Data(1, raiseAfter/4)
	for round := 1; round < 100; round++ {
		if carry(t, far, s, data); markOf(t, s) > 1 {
			if round < 4 {
				t.Fatalf("raised after only %d bytes", round*len(data))
			}
			return far, s
		}
	}
	t.Fatal("bulk data never raised the mark")
	return nil, nil
}

func TestARaisedMarkDelaysNothing(t *testing.T) {
	far, s := raisedPair(t)
	random, data := rand.New(rand.NewPCG(1, 2)), testnet.Data(2, 200<<10)
	for range 1000 {
		carry(t, far, s, data[:bulkRead+random.IntN(len(data)-bulkRead)])
		carry(t, far, s, data[:1+random.IntN(100)])
	}
	testnet.WantErr(t, "Close", far.Close(), nil)
	_, err := s.Read(plainLender(data))
	testnet.WantErr(t, "Read", err, io.EOF)
}

func TestOnlyAnOwnedSocketHasItsMarkRaised(t *testing.T) {
	far, near := testnet.TCPPair(t)
	s, data := From(near), testnet.Data(1, raiseAfter/4)
	for range 20 {
		if carry(t, far, s, data); markOf(t, s) > 1 {
			t.Fatalf("the mark is %d", markOf(t, s))
		}
	}
}
