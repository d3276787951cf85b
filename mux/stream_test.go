package mux

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/nettest"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestStreamIsAConn(t *testing.T) {
	for name, makePair := range map[string]func(*testing.T) *pair{
		"channel over TCP": newTCPPair,
		"unbuffered pipe": func(t *testing.T) *pair {
			a, b := net.Pipe()
			return pairOver(t, a, b, nil, nil)
		},
	} {
		t.Run(name, func(t *testing.T) {
			p := makePair(t)
			nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) {
				a, b := p.open()
				return a, b, func() { a.Close(); b.Close() }, nil
			})
		})
	}
}

func TestHalfCloseLastsAsLongAsItsUsersLike(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := newPair(t, testnet.Link{Delay: 10 * time.Millisecond}, nil)
		a, b := p.open()
		request, answer := testnet.Data(1, 1<<20), testnet.Data(2, 3600)
		sent := send(a, request)
		wantData(t, b, request, nil)
		wantErr(t, "request", sent(), nil)
		wantErr(t, "Write after CloseWrite", write(a, []byte{0}), net.ErrClosed)
		wantErr(t, "second CloseWrite", a.CloseWrite(), nil)
		go func() {
			for i := range answer {
				time.Sleep(time.Second)
				wantErr(t, "answer", write(b, answer[i:i+1]), nil)
			}
			b.Close()
		}()
		wantData(t, a, answer, nil)
		if n := p.client.NumStreams() + p.server.NumStreams(); n != 0 {
			t.Errorf("%d streams are left after both directions ended", n)
		}
	})
}

func TestCloseDeliversAndThenStopsTheWriter(t *testing.T) {
	for name, head := range map[string]time.Duration{"writer starts later": 0, "writer is blocked": time.Second} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				a, b := newPair(t, testnet.Link{Delay: 10 * time.Millisecond}, nil).open()
				farewell := testnet.Data(1, 100_000)
				wantErr(t, "Write", write(a, farewell), nil)
				flooded := flood(b)
				time.Sleep(head)
				wantErr(t, "Close", a.Close(), nil)
				began := time.Now()
				wantErr(t, "the peer's Write", flooded(), ErrReset)
				if took := time.Since(began); took > 100*time.Millisecond {
					t.Errorf("the writer was told after %v", took)
				}
				wantData(t, b, farewell, nil)
			})
		})
	}
}

func TestResetIsNeverACleanEnd(t *testing.T) {
	bubble(t, func(t *testing.T) {
		a, b := newPair(t, testnet.Link{}, nil).open()
		wantErr(t, "Write", write(a, []byte("half")), nil)
		wantErr(t, "Reset", a.Reset(), nil)
		wantData(t, b, []byte("half"), ErrReset)
		wantErr(t, "Write", write(b, []byte{0}), ErrReset)
		wantErr(t, "CloseWrite", b.CloseWrite(), ErrReset)
		wantErr(t, "context", context.Cause(b.Context()), ErrReset)
	})
}

func TestResetReachesAPeerThatOnlyWaits(t *testing.T) {
	bubble(t, func(t *testing.T) {
		a, b := newPair(t, testnet.Link{}, nil).open()
		wantErr(t, "CloseWrite", a.CloseWrite(), nil)
		wantData(t, b, nil, nil)
		wantErr(t, "Reset", a.Reset(), nil)
		<-b.Context().Done()
		wantErr(t, "context", context.Cause(b.Context()), ErrReset)
	})
}

func TestCloseInterruptsCallsAndCutsAnUnfinishedWrite(t *testing.T) {
	bubble(t, func(t *testing.T) {
		a, b := newPair(t, testnet.Link{}, nil).open()
		data := testnet.Data(1, 1<<20)
		calls := []func() error{async(func() error { return readByte(a) }), async(func() error { return write(a, data) })}
		synctest.Wait()
		calls = append(calls, async(a.CloseWrite))
		synctest.Wait()
		wantErr(t, "Close", a.Close(), nil)
		for _, call := range calls {
			wantErr(t, "blocked call", call(), net.ErrClosed)
		}
		wantData(t, b, data[:initialWindow], ErrReset)
	})
}

func TestAnUnfinishedWriteNeverEndsCleanly(t *testing.T) {
	bubble(t, func(t *testing.T) {
		a, b := newPair(t, testnet.Link{}, nil).open()
		data := testnet.Data(1, 1<<20)
		_ = a.SetWriteDeadline(time.Now().Add(time.Second))
		wantErr(t, "Write", write(a, data), os.ErrDeadlineExceeded)
		_ = a.SetWriteDeadline(time.Time{})
		wantErr(t, "CloseWrite", a.CloseWrite(), errUnfinished)
		a.Close()
		wantData(t, b, data[:initialWindow], ErrReset)
	})
}

func TestCallsAfterCloseMatchErrClosed(t *testing.T) {
	for name, end := range map[string]func(*pair, *Stream) error{
		"Close":         func(_ *pair, st *Stream) error { return st.Close() },
		"Reset":         func(_ *pair, st *Stream) error { return st.Reset() },
		"Session.Close": func(p *pair, _ *Stream) error { return p.client.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t, testnet.Link{}, nil)
			st, _ := p.open()
			wantErr(t, name, end(p, st), nil)
			_, writeTo := st.WriteTo(io.Discard)
			for call, err := range map[string]error{
				"Read": readByte(st), "Write": write(st, []byte{0}), "empty Write": write(st, nil), "WriteTo": writeTo,
				"CloseWrite": st.CloseWrite(), "SetDeadline": st.SetDeadline(time.Time{}), "context": context.Cause(st.Context()),
			} {
				wantErr(t, call, err, net.ErrClosed)
			}
		})
	}
}

func TestDeadlinesLoseNothing(t *testing.T) {
	bubble(t, func(t *testing.T) {
		a, b := newPair(t, testnet.Link{Rate: 200_000}, nil).open()
		testnet.TransferUnderDeadlines(t, a, b)
	})
}

func TestConcurrentWritesDoNotInterleave(t *testing.T) {
	a, b := newPair(t, testnet.Link{}, nil).open()
	testnet.WriteConcurrently(t, a, b)
}

// Each stream echoes data of a random size in random pieces, and some are reset
// on the way. Afterwards nothing may be left of them.
func TestManyStreamsFromBothEnds(t *testing.T) {
	p := newTCPPair(t)
	var clients, echoes sync.WaitGroup
	const streams = 150
	echoes.Add(2 * streams)
	for side, s := range []*Session{p.client, p.server} {
		go func() {
			for range streams {
				st := must(s.AcceptStream(t.Context()))
				go func() {
					defer echoes.Done()
					if _, err := io.Copy(st, st); err != nil {
						_ = st.Reset()
					}
					st.Close()
				}()
			}
		}()
		for i := range streams {
			clients.Go(func() { echoRandomly(t, must(s.Open(t.Context())), rand.New(rand.NewPCG(uint64(side), uint64(i)))) })
		}
	}
	clients.Wait()
	echoes.Wait()
	for _, s := range []*Session{p.client, p.server} {
		must(s.Ping(t.Context()))
	}
	for _, s := range []*Session{p.client, p.server} {
		must(s.Ping(t.Context()))
		s.mu.Lock()
		if len(s.streams)+s.ours+s.theirs+s.unacknowledged+s.out.promised+len(s.out.waiting) != 0 || s.spare != s.cfg.WindowBudget {
			t.Errorf("left over: %d streams, %d unanswered, %d promised, %d of the budget",
				len(s.streams), s.unacknowledged, s.out.promised, s.cfg.WindowBudget-s.spare)
		}
		s.mu.Unlock()
		if n := s.yamux.NumStreams(); n != 0 {
			t.Errorf("yamux still holds %d streams", n)
		}
	}
}

func echoRandomly(t *testing.T, st *Stream, random *rand.Rand) {
	defer st.Close()
	data := testnet.Data(byte(random.Uint32()), random.IntN(1<<random.IntN(21)))
	resetAt := random.IntN(4*len(data) + 1)
	sent := async(func() error {
		for at := 0; at < len(data); {
			if at >= resetAt {
				return st.Reset()
			}
			n, err := st.Write(data[at:min(at+1+random.IntN(100_000), len(data))])
			if at += n; err != nil {
				return err
			}
		}
		return st.CloseWrite()
	})
	got, err := io.ReadAll(st)
	wantErr(t, "Write", sent(), nil)
	if !bytes.HasPrefix(data, got) || err == nil && len(got) < len(data) || err != nil && resetAt >= len(data) {
		t.Errorf("echo of %d bytes: %d bytes, %v", len(data), len(got), err)
	}
}
