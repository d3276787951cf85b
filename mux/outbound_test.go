package mux

import (
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/internal/rawsock"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func batchLimit(s *Session) int {
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.out.limit
}

// transfer moves n bytes from a to b.
func transfer(t *testing.T, a, b *Stream, n int) {
	sent := async(func() error { return write(a, make([]byte, n)) })
	rate(b, int64(n))
	wantErr(t, "Write", sent(), nil)
}

func TestBatchesShrinkOnlyBesideASparseStream(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := newPair(t, testnet.Link{}, nil)
		bulk, bulkPeer := p.open()
		sparse, sparsePeer := p.open()
		for _, step := range []struct {
			name        string
			from, to    *Stream
			size, limit int
		}{
			{"bulk data alone", bulk, bulkPeer, 4 << 20, largestBatch},
			{"a small write on the same stream", bulk, bulkPeer, 10, largestBatch},
			{"one on another stream", sparse, sparsePeer, 10, sharedBatch},
			{"some bulk data", bulk, bulkPeer, 1 << 20, sharedBatch},
			{"much more", bulk, bulkPeer, 2 * sharedBatches * sharedBatch, largestBatch},
		} {
			transfer(t, step.from, step.to, step.size)
			if got := batchLimit(p.client); got != step.limit {
				t.Errorf("after %s, the limit is %d, want %d", step.name, got, step.limit)
			}
		}
	})
}

// Data sent directly makes no batch, so nobody may be left waiting for one because of it.
func TestALimitThatFallsDuringADirectSendStallsNobody(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := newPair(t, testnet.Link{}, nil)
		bulk, bulkPeer := p.open()
		sparse, sparsePeer := p.open()
		transfer(t, bulk, bulkPeer, 4<<20)
		synctest.Wait()
		p.client.direct = func(_, _ []byte, _ rawsock.Loan) rawsock.Outcome {
			transfer(t, sparse, sparsePeer, 10)
			synctest.Wait()
			p.client.direct = nil
			return rawsock.Declined
		}
		wantErr(t, "deadline", bulk.SetWriteDeadline(time.Now().Add(time.Millisecond)), nil)
		_, err := directWriter{bulk}.Write(make([]byte, 128<<10))
		wantErr(t, "Write", err, nil)
		if p.client.direct != nil {
			t.Error("no direct send was tried")
		}
	})
}

func TestADeclinedDirectSendNoticesWhatHappenedMeanwhile(t *testing.T) {
	for want, end := range map[error]func(*pair, *Stream){
		ErrLinkLost:   func(p *pair, _ *Stream) { _ = p.wire.Close() },
		net.ErrClosed: func(_ *pair, st *Stream) { go func() { _ = st.Reset() }() },
	} {
		bubble(t, func(t *testing.T) {
			p := newPair(t, testnet.Link{Buffer: 4 << 10}, nil)
			st, _ := p.open()
			other, _ := p.open()
			synctest.Wait()
			p.client.direct = func(_, _ []byte, _ rawsock.Loan) rawsock.Outcome {
				p.wire.Freeze(true)
				flood(other)
				synctest.Wait()
				end(p, st)
				time.Sleep(2 * writeErrorGrace)
				return rawsock.Declined
			}
			began := time.Now()
			_, err := directWriter{st}.Write(make([]byte, 2*sparseSize))
			wantErr(t, "Write", err, want)
			if took := time.Since(began); took != 2*writeErrorGrace {
				t.Errorf("Write returned after %v", took)
			}
		})
	}
}

func TestCloseTellsAWriterWhoseLastCreditIsBeingDelivered(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := newPair(t, testnet.Link{}, nil)
		a, b := p.open()
		wantErr(t, "deadline", a.SetWriteDeadline(time.Now().Add(time.Minute)), nil)
		flooding := flood(a)
		synctest.Wait()
		p.server.mu.Lock()
		b.buffered = 0 // as in deliverDirect: the window is used up, and yamux holds nothing
		p.server.mu.Unlock()
		b.Close()
		wantErr(t, "Write", flooding(), ErrReset)
	})
}
