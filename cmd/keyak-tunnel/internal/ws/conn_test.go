package ws

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/nettest"
	xwebsocket "golang.org/x/net/websocket"

	"github.com/keyaknet/keyaknet/internal/rawsock"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// trusting takes any end for a clean one, as nettest expects.
type trusting struct{ net.Conn }

func (c trusting) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if errors.Is(err, errCut) {
		err = io.EOF
	}
	return n, err
}

func TestNetConn(t *testing.T) {
	forEachCarrier(t, func(t *testing.T, url string) {
		s := onLoopback(t, url)
		nettest.TestConn(t, func() (_, _ net.Conn, stop func(), _ error) {
			a, b := s.pair(t)
			return trusting{a}, trusting{b}, func() { a.Close(); b.Close() }, nil
		})
	})
}

func TestDeadlinesLoseNothing(t *testing.T) {
	forEachCarrier(t, func(t *testing.T, url string) {
		for _, up := range []bool{true, false} {
			synctest.Test(t, func(t *testing.T) {
				from, to := simulated(t, url, testnet.Link{Delay: time.Millisecond, Rate: 1 << 20}).pair(t)
				if !up {
					from, to = to, from
				}
				testnet.TransferUnderDeadlines(t, flushing{from}, trusting{to})
			})
		}
	})
}

// flushing lets what a timeout has left queued go out before Close, as a channel's
// close record does.
type flushing struct{ net.Conn }

func (c flushing) Close() error {
	time.Sleep(time.Second)
	return c.Conn.Close()
}

func TestLongWritesAreNotMixed(t *testing.T) {
	a, b := onLoopback(t, wsURL).pair(t)
	testnet.WriteConcurrently(t, a, b)
}

func TestSlowLinkShowsProgressWithinAMessage(t *testing.T) {
	forEachCarrier(t, func(t *testing.T, url string) {
		synctest.Test(t, func(t *testing.T) {
			a, b := simulated(t, url, testnet.Link{Rate: 16 << 10, Buffer: 2 << 10}).pair(t)
			sent := testnet.Async(func() error { return testnet.Write(a, make([]byte, maxBatch)) })
			for got := 0; got < maxBatch; {
				_ = b.SetReadDeadline(time.Now().Add(2 * time.Second))
				got += testnet.Must(b.Read(make([]byte, maxBatch)))
			}
			testnet.WantErr(t, "Write", sent(), nil)
		})
	})
}

func TestCloseNeverWaitsAndIsNoCleanEnd(t *testing.T) {
	forEachCarrier(t, func(t *testing.T, url string) {
		synctest.Test(t, func(t *testing.T) {
			a, b := simulated(t, url, testnet.Link{}).pair(t)
			data := testnet.Data(1, 1<<20)
			written := testnet.Async(func() error { return testnet.Write(a, data) })
			read := testnet.Async(func() error { return testnet.ReadByte(a) })
			synctest.Wait()
			began := time.Now()
			a.Close()
			testnet.WantErr(t, "Write", written(), net.ErrClosed)
			testnet.WantErr(t, "Read", read(), net.ErrClosed)
			if took := time.Since(began); took != 0 {
				t.Errorf("Close took %v", took)
			}
			got, err := io.ReadAll(b)
			testnet.WantErr(t, "the peer's Read", err, io.ErrUnexpectedEOF)
			if len(got) == 0 || !bytes.HasPrefix(data, got) {
				t.Errorf("the %d bytes before the cut are not those written", len(got))
			}
		})
	})
}

func TestNowWriterNeverWaitsAndWhatItTakesArrives(t *testing.T) {
	forEachCarrier(t, func(t *testing.T, url string) {
		a, b := onLoopback(t, url).pair(t)
		writeNow, data := a.(rawsock.Carrier).NowWriter(rawsock.Outermost{Conn: a}), testnet.Data(1, maxBatch)
		if runtime.GOOS == "windows" {
			if writeNow != nil {
				t.Error("Windows has no write that never waits, and yet one is offered")
			}
			return
		}
		messages := 0
		for ; testnet.Must(writeNow(data)) > 0; messages++ {
			if messages == 1000 {
				t.Fatal("it keeps taking data that nobody reads")
			}
		}
		got := make([]byte, len(data))
		for range max(messages, 1) {
			if testnet.Must(io.ReadFull(b, got)); !bytes.Equal(got, data) {
				t.Fatal("a message was damaged")
			}
		}
	})
}

func TestIdleConnectionsHoldNoBuffers(t *testing.T) {
	const pairs, size = 20, 1 << 20
	s, data := onLoopback(t, wsURL), make([]byte, size)
	before := testnet.LiveHeap()
	for range pairs {
		a, b := s.pair(t)
		sent := testnet.Async(func() error { return testnet.Write(a, data) })
		testnet.Must(io.CopyN(io.Discard, b, size))
		testnet.WantErr(t, "Write", sent(), nil)
		_ = b.SetReadDeadline(time.Now())
		testnet.WantErr(t, "Read", testnet.ReadByte(b), os.ErrDeadlineExceeded)
	}
	if each := (testnet.LiveHeap() - before) / (2 * pairs); each > 20<<10 {
		t.Errorf("an idle end holds %d bytes", each)
	}
}

// rawClient returns a socket on which to write frames, and the server's end. The
// server has had one zero byte.
func rawClient(t testing.TB, s *testServer) (client, server net.Conn) {
	client = s.dial()
	testnet.Must(io.WriteString(client, upgradeRequest))
	testnet.Must(http.ReadResponse(bufio.NewReader(client), nil)) //nolint:bodyclose // a 101 has none
	testnet.Must(io.WriteString(client, frame(0x82, "\x00")))
	server = testnet.Must(s.Accept())
	testnet.Must(server.Read(make([]byte, 1)))
	t.Cleanup(func() { client.Close(); server.Close() })
	return client, server
}

// frame returns a client's frame of up to 125 bytes, masked with zeros.
func frame(first byte, payload string) string {
	return string([]byte{first, 0x80 | byte(len(payload)), 0, 0, 0, 0}) + payload
}

var frames = []struct{ name, sent, data, answer, cause string }{
	{"fragments around a ping", frame(0x02, "a") + frame(0x89, "p") + frame(0x00, "") + frame(0x80, "b"), "ab", "\x8a\x01p", "was closed"},
	{"empty messages", frame(0x82, "") + frame(0x82, "") + frame(0x82, "a"), "a", "", "was closed"},
	{"a normal close", frame(0x82, "a") + frame(0x88, "\x03\xe8\x1b[2J"), "a", "", "with code 1000 (a normal close)"},
	{"a close for size", frame(0x88, "\x03\xf1"), "", "", "with code 1009 (message too big; raise"},
	{"a gateway's own code", frame(0x88, "\x0f\xa1"), "", "", "with code 4001"},
	{"a close without a code", frame(0x88, ""), "", "", "with no code"},
	{"a cut frame", frame(0x82, "abc")[:7], "", "", "was closed"},
	{"a frame without its payload", frame(0x82, "abc")[:6], "", "", "was closed"},
	{"text", frame(0x81, "a"), "", "", "text message"},
	{"compression", frame(0xc2, "a"), "", "\x88", "rsv"},
	{"no mask", "\x82\x01a", "", "", "unmasked"},
}

func TestFramesFromOthers(t *testing.T) {
	for _, tt := range frames {
		t.Run(tt.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				client, server := rawClient(t, simulated(t, wsURL, testnet.Link{}))
				// A deadline passes between any two bytes.
				var got bytes.Buffer
				err := os.ErrDeadlineExceeded
				for i := 0; errors.Is(err, os.ErrDeadlineExceeded); i++ {
					if i < len(tt.sent) {
						testnet.Must(client.Write([]byte{tt.sent[i]}))
					} else {
						_ = client.(*testnet.Conn).CloseWrite()
					}
					_ = server.SetReadDeadline(time.Now().Add(time.Millisecond))
					_, err = io.Copy(&got, server)
				}
				wantCause(t, err, tt.cause)
				synctest.Wait()
				server.Close()
				answer, _ := io.ReadAll(client)
				if got.String() != tt.data || !bytes.HasPrefix(answer, []byte(tt.answer)) {
					t.Errorf("read %q, and answered %q", got.String(), answer)
				}
			})
		})
	}
}

func TestMessagesAreBinaryAndWhole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := rawClient(t, simulated(t, wsURL, testnet.Link{}))
		testnet.Must(io.WriteString(server, "abc"))
		server.Close()
		testnet.WantData(t, client, []byte("\x82\x03abc"), nil)
	})
}

var longestPing = frame(0x89, string(make([]byte, 125)))

// The socket's own buffer would hold megabytes of answers for each stranger.
func TestFloodOfPingsGetsFewAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := rawClient(t, simulated(t, wsURL, testnet.Link{Buffer: 4 << 20}))
		testnet.Must(io.WriteString(client, strings.Repeat(longestPing, 4000)+frame(0x82, "x")))
		testnet.WantErr(t, "Read", testnet.ReadByte(server), nil)
		_ = client.SetReadDeadline(time.Now().Add(time.Second))
		if answers, _ := io.ReadAll(client); len(answers) == 0 || len(answers) > 16<<10 {
			t.Errorf("the answers have %d bytes", len(answers))
		}
	})
}

func TestUnreadPongsAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := rawClient(t, simulated(t, wsURL, testnet.Link{}))
		go func() {
			for testnet.Write(client, []byte(longestPing)) == nil {
				time.Sleep(time.Second)
			}
		}()
		defer time.Sleep(time.Second)
		defer client.Close()
		testnet.WantErr(t, "Read", testnet.ReadByte(server), errNotReading)
	})
}

func TestAnotherLibrarysClient(t *testing.T) {
	s, data := onLoopback(t, wsURL), testnet.Data(2, 100_000)
	client := testnet.Must(xwebsocket.NewClient(testnet.Must(xwebsocket.NewConfig(wsURL, "http://elsewhere.test")), s.dial()))
	client.PayloadType = xwebsocket.BinaryFrame
	sent := testnet.Async(func() error { return testnet.Write(client, data) })
	server := testnet.Must(s.Accept())
	go func() {
		defer server.Close()
		_, _ = io.CopyN(server, server, int64(len(data)))
	}()
	testnet.WantData(t, client, data, nil)
	testnet.WantErr(t, "Write", sent(), nil)
	_ = client.Close()
}

func FuzzFrames(f *testing.F) {
	for _, tt := range frames {
		f.Add(tt.sent)
	}
	f.Fuzz(func(t *testing.T, sent string) {
		synctest.Test(t, func(t *testing.T) {
			client, server := rawClient(t, simulated(t, wsURL, testnet.Link{Buffer: 1 << 20}))
			testnet.Must(io.WriteString(client, sent))
			_ = client.(*testnet.Conn).CloseWrite()
			got, err := io.ReadAll(server)
			if err == nil || errors.Is(err, io.EOF) || hasControl(err.Error()) || len(got) > len(sent) {
				t.Errorf("read %q, and then %q", got, err)
			}
		})
	})
}

func BenchmarkBulk(b *testing.B) {
	for _, url := range []string{wsURL, wssURL} {
		b.Run(string(parse(url).Carrier), func(b *testing.B) {
			client, server := onLoopback(b, url).pair(b)
			go func() { _, _ = io.CopyBuffer(struct{ io.Writer }{io.Discard}, server, make([]byte, maxBatch)) }()
			data := make([]byte, maxBatch)
			b.SetBytes(maxBatch)
			b.ReportAllocs()
			for b.Loop() {
				testnet.Must(client.Write(data))
			}
		})
	}
}
