package channel

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/internal/netconn"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestAStaleDeadlineDoesNotSpoilCloseWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := connect(t, testnet.Link{})
		_ = client.SetWriteDeadline(time.Now().Add(50 * time.Millisecond))
		must(client.Write([]byte("request")))
		time.Sleep(100 * time.Millisecond)
		wantErr(t, "CloseWrite", errors.Join(client.CloseWrite(), client.CloseWrite()), nil)
		wantData(t, server, []byte("request"), nil)
		time.Sleep(time.Minute)
		wantErr(t, "answer", errors.Join(write(server, []byte("answer")), server.Close()), nil)
		wantData(t, client, []byte("answer"), nil)
	})
}

func TestCloseWritePastItsDeadlineDoesNotWaitLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := connect(t, testnet.Link{Buffer: 2000})
		data := make([]byte, 2000-overhead) // leaves no room for the close record
		must(client.Write(data))
		_ = client.SetWriteDeadline(netconn.LongAgo)
		began := time.Now()
		if wantErr(t, "CloseWrite", client.CloseWrite(), os.ErrDeadlineExceeded); time.Since(began) != closeTimeout {
			t.Errorf("CloseWrite took %v", time.Since(began))
		}
		_ = client.SetWriteDeadline(time.Time{})
		wantData(t, server, data, nil)
	})
}

func TestAcceptWaitsOnceTheDeadlineHasMoved(t *testing.T) {
	inner := must(net.Listen("tcp", "127.0.0.1:0")).(*net.TCPListener)
	l := NewListener(inner, serverConfig())
	defer l.Close()
	_ = inner.SetDeadline(netconn.LongAgo)
	_, err := l.Accept()
	wantErr(t, "Accept", err, os.ErrDeadlineExceeded)
	time.Sleep(10 * time.Millisecond) // the listener meets the old deadline again

	_ = inner.SetDeadline(time.Now().Add(time.Minute))
	accepted := async(func() error { return must(l.Accept()).Close() })
	defer must(Dial("tcp", l.Addr().String(), clientConfig())).Close()
	wantErr(t, "Accept", accepted(), nil)
}

func TestAHandshakeThatTimedOutIsNoDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := testnet.Pipe(testnet.Link{})
		_, server := wrap(t, a, b)
		testnet.WantFinal(t, "Read", readPastDeadlines(server, 3*time.Second, 4))
		_ = server.SetDeadline(time.Time{})
		_, writeTo := server.WriteTo(io.Discard)
		_, emptyRead := server.Read(nil)
		for call, err := range map[string]error{
			"Write": write(server, []byte{0}), "CloseWrite": server.CloseWrite(), "WriteTo": writeTo, "empty Read": emptyRead,
		} {
			testnet.WantFinal(t, call, err)
		}
		wantErr(t, "Handshake", server.Handshake(), os.ErrDeadlineExceeded)
	})
}

// failing is a transport whose calls return err, once that is set.
type failing struct {
	net.Conn
	err error
}

func (c *failing) Read(p []byte) (int, error) {
	if c.err != nil {
		return 0, c.err
	}
	return c.Conn.Read(p)
}

func (c *failing) Write(p []byte) (int, error) {
	if c.err != nil {
		return 0, c.err
	}
	return c.Conn.Write(p)
}

func TestTheKernelsTimeoutIsNoDeadline(t *testing.T) {
	for name, call := range map[string]func(*Conn) error{
		"Read":  func(c *Conn) error { return readByte(c) },
		"Write": func(c *Conn) error { return write(c, []byte{0}) },
	} {
		a, b := testnet.Pipe(testnet.Link{})
		transport := &failing{Conn: a}
		client, _ := connectOver(t, transport, b)
		transport.err = &net.OpError{Op: name, Net: "tcp", Err: os.NewSyscallError(name, syscall.ETIMEDOUT)}
		for range 2 {
			err := call(client)
			testnet.WantFinal(t, name, err)
			wantErr(t, name, err, syscall.ETIMEDOUT)
		}
	}
}
