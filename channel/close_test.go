package channel

import (
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/internal/netconn"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestCloseDoesNotWaitLongForAPeerThatStoppedReading(t *testing.T) {
	for deadline, limit := range map[time.Duration]time.Duration{0: 5 * time.Second, time.Second: time.Second, time.Hour: 5 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			client, server := connect(t, testnet.Link{Buffer: 2000})
			data := make([]byte, 2000-overhead) // leaves no room for the close record
			must(client.Write(data))
			began := time.Now()
			if deadline != 0 {
				_ = client.SetWriteDeadline(began.Add(deadline))
			}
			wantErr(t, "Close", client.Close(), os.ErrDeadlineExceeded)
			if took := time.Since(began); took > limit || !wireOf(client).Closed() {
				t.Errorf("with a deadline of %v, Close took %v; socket closed: %v", deadline, took, wireOf(client).Closed())
			}
			wantData(t, server, data, ErrTruncated)
		})
	}
}

func TestAStaleDeadlineDoesNotSpoilClose(t *testing.T) {
	client, server := connect(t, testnet.Link{})
	must(client.Write([]byte("whole")))
	_ = client.SetDeadline(netconn.LongAgo)
	wantErr(t, "Close", client.Close(), nil)
	wantData(t, server, []byte("whole"), nil)
}

func TestCloseInterruptsBlockedCalls(t *testing.T) {
	for name, established := range map[string]bool{"in the handshake": false, "after it": true} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a, b := testnet.Pipe(testnet.Link{})
				client, server := wrap(t, a, b)
				calls := []func() error{
					async(func() error { return readByte(client) }),
					async(func() error { return write(client, make([]byte, 1<<20)) }),
				}
				if established {
					wantErr(t, "handshake", server.Handshake(), nil)
				} else {
					calls = append(calls, async(client.Handshake), async(client.CloseWrite))
				}
				synctest.Wait()
				began := time.Now()
				client.Close()
				for _, call := range calls {
					wantErr(t, "blocked call", call(), net.ErrClosed)
				}
				if took := time.Since(began); took != 0 {
					t.Errorf("took %v", took)
				}
				if _, err := io.ReadAll(server); err == nil {
					t.Error("the peer read a clean end after a write that was cut off")
				}
			})
		})
	}
}

func TestCloseAfterAnAbandonedWriteIsNoCleanEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := connect(t, testnet.Link{})
		_ = client.SetWriteDeadline(time.Now().Add(time.Second))
		wantErr(t, "Write", write(client, make([]byte, 1<<20)), os.ErrDeadlineExceeded)
		read := async(func() error { _, err := io.ReadAll(server); return err })
		_ = client.SetWriteDeadline(time.Time{})
		synctest.Wait()
		client.Close()
		wantErr(t, "the peer's Read", read(), ErrTruncated)
	})
}

// Closing a TCP socket on unread bytes resets it, and destroys what it still had
// to send. So nothing may arrive unasked, and a close record must not count.
func TestWriteAndCloseWithoutEverReading(t *testing.T) {
	data := testnet.Data(1, 1<<20)
	for _, peerHalfCloses := range []bool{false, true} {
		for _, clientWrites := range []bool{false, true} {
			reader, writer := connectTCP(t)
			if clientWrites {
				reader, writer = writer, reader
			}
			if peerHalfCloses {
				wantErr(t, "CloseWrite", reader.CloseWrite(), nil)
			}
			sent := async(func() error { return errors.Join(write(writer, data), writer.Close()) })
			wantData(t, slowReader{reader}, data, nil)
			wantErr(t, "Write", sent(), nil)
		}
	}
}

// A layerOverTCP is a transport that hides its socket, as TLS and most wrappers do.
type layerOverTCP struct {
	net.Conn
	read *atomic.Uint64
}

func (layerOverTCP) LocalAddr() net.Addr { return new(net.TCPAddr) }

func (l layerOverTCP) Read(p []byte) (int, error) {
	n, err := l.Conn.Read(p)
	l.read.Add(uint64(n))
	return n, err
}

func TestCloseLeavesNoCloseRecordInALayerOverTCP(t *testing.T) {
	for _, state := range []string{"idle", "reading", "past its deadline"} {
		for _, peerHalfCloses := range []bool{false, true} {
			synctest.Test(t, func(t *testing.T) {
				a, b := testnet.Pipe(testnet.Link{})
				layer := layerOverTCP{a, new(atomic.Uint64)}
				client, server := wrap(t, layer, b)
				wantErr(t, "handshake", shake(client, server), nil)
				layer.read.Store(0)
				switch state {
				case "reading":
					go func() { _ = readByte(client) }()
				case "past its deadline":
					_ = client.SetReadDeadline(netconn.LongAgo)
				}
				if peerHalfCloses {
					wantErr(t, "CloseWrite", server.CloseWrite(), nil)
				}
				synctest.Wait()
				began := time.Now()
				wantErr(t, "Close", errors.Join(write(client, []byte("whole")), client.Close()), nil)
				if unread, took := server.BytesSent()-layer.read.Load(), time.Since(began); unread > 0 || took > discardTimeout {
					t.Errorf("%s: Close took %v, and left %d bytes unread", state, took, unread)
				}
				wantData(t, server, []byte("whole"), nil)
			})
		}
	}
}

type slowReader struct{ io.Reader }

func (r slowReader) Read(p []byte) (int, error) {
	time.Sleep(time.Millisecond)
	return r.Reader.Read(p)
}

func TestCallsAfterCloseMatchErrClosed(t *testing.T) {
	for name, prepare := range map[string]func(client, server *Conn){
		"unused":      func(_, _ *Conn) {},
		"established": func(client, server *Conn) { _ = shake(client, server) },
		"at EOF":      func(client, server *Conn) { _, _, _ = shake(client, server), server.Close(), readByte(client) },
		"refused":     func(client, server *Conn) { client.cfg.Key = otherKey; _ = shake(client, server) },
	} {
		t.Run(name, func(t *testing.T) {
			a, b := testnet.Pipe(testnet.Link{})
			c, server := wrap(t, a, b)
			prepare(c, server)
			wantErr(t, "Close", c.Close(), nil)
			_, writeTo := c.WriteTo(io.Discard)
			for call, err := range map[string]error{
				"Read": readByte(c), "Write": write(c, []byte{0}), "empty Write": write(c, nil), "WriteTo": writeTo,
				"CloseWrite": c.CloseWrite(), "Close": c.Close(), "Handshake": c.Handshake(),
				"SetDeadline": c.SetDeadline(time.Time{}), "SetReadDeadline": c.SetReadDeadline(time.Time{}),
			} {
				wantErr(t, call, err, net.ErrClosed)
			}
		})
	}
}

func TestCloseWipesTheSecrets(t *testing.T) {
	client, server := connect(t, testnet.Link{})
	must(server.Write([]byte("left half read")))
	wantErr(t, "Read", readByte(client), nil)
	state := client.ConnectionState()
	client.Close()
	for _, rc := range []recordCipher{client.in.cipher, client.out.cipher} {
		if _, err := rc.Session.Wrap(nil, nil, nil); err == nil {
			t.Errorf("the session of %c still works", rc.SenderID)
		}
	}
	if client.in.inline != [inlineSize]byte{} {
		t.Error("plaintext is left in the connection")
	}
	_, err := state.ExportKeyingMaterial("late", nil, 1)
	wantErr(t, "exporter", err, net.ErrClosed)
}

func TestACutOneWayEndsTheOtherWayToo(t *testing.T) {
	client, server := connect(t, testnet.Link{})
	must(client.Write([]byte("part")))
	_ = wireOf(client).CloseWrite()
	_, err := io.Copy(server, server)
	wantErr(t, "echo", err, ErrTruncated)
	server.Close()
	wantData(t, client, []byte("part"), ErrTruncated)
}

func TestCloseWriteRefusesAnUnfinishedStream(t *testing.T) {
	client, server := connect(t, testnet.Link{})
	_ = client.SetWriteDeadline(netconn.LongAgo)
	wantErr(t, "Write", write(client, []byte("rest")), os.ErrDeadlineExceeded)
	_ = client.SetWriteDeadline(time.Time{})
	wantErr(t, "CloseWrite", client.CloseWrite(), errUnfinished)
	wantErr(t, "finishing", errors.Join(write(client, []byte("rest")), client.CloseWrite()), nil)
	wantData(t, server, []byte("rest"), nil)
}

func TestCloseReportsAResumedWriteThatFailed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := connect(t, testnet.Link{Buffer: 2000})
		_ = client.SetWriteDeadline(time.Now().Add(time.Second))
		wantErr(t, "Write", write(client, make([]byte, 5000)), os.ErrDeadlineExceeded)
		server.Close()
		_ = client.SetWriteDeadline(time.Time{})
		synctest.Wait()
		wantErr(t, "Close", client.Close(), syscall.EPIPE)
	})
}

func TestResetIsNeverACleanEnd(t *testing.T) {
	client, server := connect(t, testnet.Link{})
	wantErr(t, "Reset", errors.Join(write(client, []byte("half")), client.Reset()), nil)
	wantData(t, server, []byte("half"), ErrTruncated)
	wantErr(t, "Close", client.Close(), net.ErrClosed)
}
