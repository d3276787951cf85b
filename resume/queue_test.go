package resume

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// Each writer gives its buffer back at once, and the next one writes over whatever
// the pool gives it.
func TestQueueKeepsItsBytesWhetherCopiedOrShared(t *testing.T) {
	rng, source := rand.New(rand.NewPCG(1, 2)), testnet.Data(1, 1<<20)
	var q queue
	var want []byte
	for range 1000 {
		size := 1 + rng.IntN([]int{20, 40 << 10, largestPiece}[rng.IntN(3)])
		buf := bufpool.Get(size)
		head, body := source[:rng.IntN(13)], buf.B[:size]
		copy(body, source[rng.IntN(len(source)-size):])
		q.appendFrame(head, body, buf)
		want = append(append(want, head...), body...)
		buf.Release()

		got := make([]byte, rng.IntN(min(len(want), 80<<10)+1))
		if n := q.copyAt(got, 0); n != len(got) || !bytes.Equal(got, want[:n]) {
			t.Fatal("the queue has other bytes than it was given")
		}
		q.discard(len(got))
		want = want[len(got):]
	}
	held := 0
	for _, c := range q.chunks {
		if c.borrowed != nil {
			held += c.borrowed.Size()
		}
	}
	if q.size != len(want) || q.size < mostShared || held > 2*q.size+3*mostShared {
		t.Errorf("%d bytes, of %d, are held in %d", q.size, len(want), held)
	}
	q.clear()
}
