package channel

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"sync"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"golang.org/x/net/nettest"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/keyak"
)

func TestConnIsAConn(t *testing.T) {
	pipe := func() (net.Conn, net.Conn, error) { a, b := net.Pipe(); return a, b, nil }
	for name, transport := range map[string]func() (net.Conn, net.Conn, error){"TCP": testnet.Loopback, "unbuffered pipe": pipe} {
		for when, eager := range map[string]bool{"after the handshake": true, "before it": false} {
			t.Run(name+"/"+when, func(t *testing.T) {
				nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) {
					a, b, err := transport()
					if err != nil {
						return nil, nil, nil, err
					}
					client, server := Client(a, clientConfig()), Server(b, serverConfig())
					if eager {
						err = shake(client, server)
					}
					// nettest stops while a Close may still be running, so leave it its transport.
					return client, server, func() { _, _ = client.Reset(), server.Reset() }, err
				})
			})
		}
	}
}

func TestEverySizeAroundABoundary(t *testing.T) {
	var sizes []int
	for _, edge := range []int{2, inlineSize - overhead, inlineSize, 16 << 10, maxPlaintext, 2 * maxPlaintext, recordsPerWrite * maxPlaintext} {
		sizes = append(sizes, edge-1, edge, edge+1)
	}
	data := testnet.Data(1, sizes[len(sizes)-1])
	for _, in := range keyak.Fastest() {
		t.Run(in.String(), func(t *testing.T) {
			a, b := testnet.Pipe(testnet.Link{Buffer: 1 << 20})
			client, server := wrap(t, a, b)
			client.cfg.Instances = []keyak.Instance{in}
			wantErr(t, "handshake", shake(client, server), nil)
			got := make([]byte, len(data)+1)
			for _, size := range sizes {
				for _, room := range []int{size/3 + 1, size, size + 1} {
					must(client.Write(data[:size]))
					for n := 0; n < size; {
						n += must(server.Read(got[n:min(n+room, len(got))]))
					}
					if !bytes.Equal(got[:size], data[:size]) {
						t.Fatalf("%d bytes, read %d at a time, arrived changed", size, room)
					}
					clear(got)
				}
			}
		})
	}
}

// choppy is a transport that reads in pieces of a random size.
type choppy struct {
	net.Conn
	random *rand.Rand
}

func (c choppy) Read(p []byte) (int, error) {
	return c.Conn.Read(p[:min(len(p), 1+c.random.IntN(1<<c.random.IntN(19)))])
}

func TestAnySplittingGivesTheSameStream(t *testing.T) {
	for seed := range uint64(8) {
		random := func(stream uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, stream)) }
		a, b := testnet.Pipe(testnet.Link{Buffer: 1 << 20})
		client, server := connectOver(t, a, choppy{b, random(1)})
		data := testnet.Data(byte(seed), 1<<20)
		sent := async(func() error {
			_, err := client.ReadFrom(choppy{readOnly{Reader: bytes.NewReader(data)}, random(2)})
			return errors.Join(err, client.Close())
		})
		var got bytes.Buffer
		must(io.CopyN(&got, choppy{server, random(3)}, 700_000))
		must(server.WriteTo(&got))
		if wantErr(t, "Write", sent(), nil); !bytes.Equal(got.Bytes(), data) {
			t.Fatalf("seed %d: the stream changed", seed)
		}
	}
}

// readOnly is a transport that reads from a Reader, and whose writes vanish.
type readOnly struct {
	net.Conn
	io.Reader
}

func (c readOnly) Read(p []byte) (int, error)     { return c.Reader.Read(p) }
func (readOnly) Write(p []byte) (int, error)      { return len(p), nil }
func (readOnly) Close() error                     { return nil }
func (readOnly) SetDeadline(time.Time) error      { return nil }
func (readOnly) SetWriteDeadline(time.Time) error { return nil }

func TestOddTransports(t *testing.T) {
	records := sealed("first", "second", "")
	broken := errors.New("broken")
	wantData(t, receiver(iotest.DataErrReader(bytes.NewReader(records))), []byte("firstsecond"), nil)
	wantData(t, receiver(io.MultiReader(bytes.NewReader(records[:30]), iotest.ErrReader(broken))), []byte("first"), broken)
	wantData(t, receiver(iotest.ErrReader(nil)), nil, io.ErrNoProgress)
	wantData(t, receiver(iotest.ErrReader(&net.OpError{Err: io.EOF})), nil, ErrTruncated)
}

func TestHalfClose(t *testing.T) {
	client, server := connectTCP(t)
	wantErr(t, "request", errors.Join(write(client, []byte("request")), client.CloseWrite(), client.CloseWrite()), nil)
	wantErr(t, "Write after CloseWrite", write(client, []byte{0}), net.ErrClosed)
	wantData(t, server, []byte("request"), nil)
	wantErr(t, "Read after EOF", readByte(server), io.EOF)
	wantErr(t, "answer", errors.Join(write(server, []byte("answer")), server.Close()), nil)
	wantData(t, client, []byte("answer"), nil)
	wantErr(t, "Close", client.Close(), nil)
}

func TestDeadlinesInMidRecordLoseNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := testnet.Pipe(testnet.Link{Rate: 100_000, Buffer: 4000, Delay: 20 * time.Millisecond})
		client, server := wrap(t, a, b) // the handshake, too, runs into the deadlines
		testnet.TransferUnderDeadlines(t, client, server)
	})
}

func TestATimedOutWriteGoesOutWhenTheDeadlineMoves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := connect(t, testnet.Link{Buffer: 1000})
		data := testnet.Data(1, 5000)
		_ = client.SetWriteDeadline(time.Now().Add(time.Second))
		n, err := client.Write(data)
		wantErr(t, "Write", err, os.ErrDeadlineExceeded)
		_ = client.SetWriteDeadline(time.Time{})
		got := make([]byte, n)
		if must(io.ReadFull(server, got)); !bytes.Equal(got, data) {
			t.Errorf("%d bytes were counted, and others arrived", n)
		}
	})
}

func TestConcurrentWritesDoNotInterleave(t *testing.T) {
	client, server := connect(t, testnet.Link{})
	testnet.WriteConcurrently(t, client, server)
}

func TestReadNeedsNoWriteLock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := connect(t, testnet.Link{})
		blocked := async(func() error { return write(server, make([]byte, 1<<20)) })
		synctest.Wait()
		wantErr(t, "Write", errors.Join(write(client, []byte("data")), client.CloseWrite()), nil)
		wantData(t, server, []byte("data"), nil)
		server.Close()
		wantErr(t, "blocked Write", blocked(), net.ErrClosed)
	})
}

func TestIdleConnectionsAreSmall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const pairs = 100
		data := make([]byte, 100_000)
		before := testnet.LiveHeap()
		var readers sync.WaitGroup
		var conns []*Conn
		for range pairs {
			client, server := connect(t, testnet.Link{})
			conns = append(conns, client, server)
			readers.Go(func() { _, _ = client.WriteTo(io.Discard) })
			readers.Go(func() {
				for p := make([]byte, 64); ; {
					if _, err := server.Read(p); err != nil {
						return
					}
				}
			})
			wantErr(t, "Write", errors.Join(write(client, data), write(server, data)), nil)
		}
		synctest.Wait()
		each := (testnet.LiveHeap() - before) / (2 * pairs)
		if t.Logf("%d bytes each, with the transport", each); each > 8<<10 {
			t.Fail()
		}
		for _, c := range conns {
			c.Close()
		}
		readers.Wait()
	})
}

func TestRecordsDoNotAllocate(t *testing.T) {
	if testnet.RaceEnabled() {
		t.Skip("the race detector empties pools")
	}
	client, server := connectTCP(t)
	for _, size := range []int{1, 5000, maxPlaintext} {
		data := make([]byte, size)
		if allocs := testing.AllocsPerRun(100, func() {
			must(client.Write(data))
			must(io.ReadFull(server, data))
		}); allocs != 0 {
			t.Errorf("%v allocations for a record of %d bytes", allocs, size)
		}
	}
}
