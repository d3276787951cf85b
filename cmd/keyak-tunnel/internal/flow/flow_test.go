package flow

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

const oneWay = 50 * time.Millisecond

// dated returns a datagram that says when it was made.
func dated(size int) []byte {
	data := make([]byte, size)
	binary.BigEndian.PutUint64(data, uint64(time.Now().UnixNano()))
	return data
}

func (a arrival) age() time.Duration {
	return a.at.Sub(time.Unix(0, int64(binary.BigEndian.Uint64(a.data))))
}

func TestFirstDatagramTakesOneTrip(t *testing.T) {
	for _, dialTime := range []time.Duration{0, 5 * time.Second} {
		simulate(t, testnet.Link{Delay: oneWay}, func(t *testing.T, b *bench) {
			b.dialTime = dialTime
			b.open().Push(dated(8))
			time.Sleep(time.Minute)
			if got := b.arrived(); len(got) != 1 || got[0].age() != oneWay+dialTime {
				t.Errorf("with %v to find the target, got %v", dialTime, got)
			}
		})
	}
}

func TestFullQueueKeepsTheFirstAndTheNewest(t *testing.T) {
	var drops tally
	q := queue{meter: &drops, ready: make(chan struct{}, 1)}
	const count = 100
	for i := range byte(count) {
		q.push(append(make([]byte, 0, MaxDatagram), i)[:MaxDatagram])
	}
	kept, size := q.take(nil, 2*queueSize)
	if size > queueSize || kept[0].data[0] != 0 || kept[len(kept)-1].data[0] != count-1 || len(kept)+drops.dropped(QueueFull) != count {
		t.Errorf("kept %d datagrams of %d bytes, and counted %v", len(kept), size, drops.drops)
	}
	for range 2 * queueSize / queueOverhead {
		q.push(nil)
	}
	if len(q.items) > queueSize/queueOverhead {
		t.Errorf("it holds %d empty datagrams", len(q.items))
	}
}

func TestStallDeliversNoBacklog(t *testing.T) {
	simulate(t, testnet.Link{Delay: oneWay}, func(t *testing.T, b *bench) {
		old := b.open()
		old.Push(dated(8))
		time.Sleep(time.Second)
		b.inbound.stall(20 * time.Second)
		const ticks = 300
		for range ticks {
			old.Push(dated(8))
			b.open().Push(dated(8))
			time.Sleep(100 * time.Millisecond)
		}
		got := b.arrived()
		for _, a := range got {
			if a.age() > maxAge {
				t.Fatalf("a datagram arrived %v old", a.age())
			}
		}
		if stale := b.dropped(Stale); len(got) < 2*100 || len(got)+stale != 1+2*ticks {
			t.Errorf("%d arrived and %d were counted as stale, of %d", len(got), stale, 1+2*ticks)
		}
	})
}

func TestClocksMayDisagree(t *testing.T) {
	for _, skew := range []time.Duration{0, time.Hour, -time.Hour, 40 * 24 * time.Hour, -5 * time.Second} {
		t.Run(skew.String(), func(t *testing.T) {
			simulate(t, testnet.Link{Delay: oneWay}, func(t *testing.T, b *bench) {
				b.near.clock.began += skew.Milliseconds()
				f := b.open()
				f.Push(dated(8))
				time.Sleep(time.Second)
				b.inbound.stall(2 * maxAge)
				f.Push(dated(9))
				time.Sleep(3 * maxAge)
				f.Push(dated(10))
				time.Sleep(time.Second)
				got := b.arrived()
				if len(got) != 2 || len(got[0].data) != 8 || len(got[1].data) != 10 || got[1].age() != oneWay {
					t.Errorf("want the datagrams from before and after the stall, got %v", got)
				}
			})
		})
	}
}

// A flood that outruns the link must lose its surplus, and not all that it sends.
func TestFloodFillsTheLinkAndStaysFresh(t *testing.T) {
	for _, tt := range []struct {
		rate  int // bytes per second
		delay time.Duration
		flows int
	}{{32 << 10, oneWay, 1}, {128 << 10, oneWay, 20}, {1 << 20, oneWay, 1}, {256 << 10, 300 * time.Millisecond, 1}} {
		t.Run(fmt.Sprint(tt), func(t *testing.T) {
			simulate(t, testnet.Link{Delay: tt.delay, Rate: tt.rate, Buffer: 4 << 20}, func(t *testing.T, b *bench) {
				const seconds, size, ticks = 20, 1024, 8
				flows := make([]*Flow, tt.flows)
				for i := range flows {
					flows[i] = b.open()
				}
				sent, lone := 0, 0
				for tick := range seconds * ticks {
					for range 4 * tt.rate / size / ticks {
						flows[sent%len(flows)].Push(dated(size))
						sent++
					}
					if tick > seconds*ticks/2 && tick%ticks == 0 {
						b.open().Push(dated(8))
						lone++
					}
					time.Sleep(time.Second / ticks)
				}
				time.Sleep(time.Minute)
				got := b.arrived()
				for _, a := range got {
					if len(a.data) == 8 {
						lone--
					}
				}
				if share := float64(len(got)*size) / float64(seconds*tt.rate); share < 0.75 {
					t.Errorf("what arrived fills %.2f of the link", share)
				}
				if lone > 0 {
					t.Errorf("%d lone datagrams of other flows were lost", lone)
				}
				if lost := b.dropped(Stale, QueueFull); len(got)+lost < sent {
					t.Errorf("%d arrived and %d were counted as dropped, of %d", len(got), lost, sent)
				}
			})
		})
	}
}

func TestIdlestFlowGivesWayAndTheRestExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var table Table
		released := 0
		start := func() *Flow { return New(t.Context(), &table, new(tally), func() { released++ }) }
		oldest, idlest := start(), start()
		time.Sleep(time.Minute)
		oldest.Push(nil)
		if !table.EvictIdlest() || released != 1 || !errors.Is(context.Cause(idlest.ctx), ErrEvicted) {
			t.Errorf("%d released, and the idlest has %v", released, context.Cause(idlest.ctx))
		}
		began := time.Now()
		<-oldest.ctx.Done()
		if err := oldest.End(nil); time.Since(began) != IdleTimeout || !errors.Is(err, ErrIdle) || table.EvictIdlest() || released != 2 {
			t.Errorf("%v after %v, with %d released", err, time.Since(began), released)
		}
	})
}

func TestRefusedVisitorIsNotAskedForAgainAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var drops tally
		started := 0
		v := NewVisitors(func(Key) *Flow {
			started++
			f := New(t.Context(), new(Table), &drops, func() {})
			_ = f.End(wire.Refuse(wire.Denied, "no"))
			return f
		})
		for range 10 {
			v.Push(Key{}, nil)
			time.Sleep(refusalPause * 3 / 10)
		}
		time.Sleep(refusalPause)
		if v.Close(); started != 3 || drops.dropped(NoFlow) != 10 || len(v.flows) != 0 {
			t.Errorf("%d flows were started and %d kept, and the drops are %v", started, len(v.flows), drops.drops)
		}
	})
}

func TestStaleDatagramsAreFreedWhileNothingMoves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var drops tally
		f := New(t.Context(), new(Table), &drops, func() {})
		defer func() { _ = f.End(ErrClosed) }()
		for round := 1; round <= 2; round++ {
			for range 4 {
				f.Push(make([]byte, MaxDatagram/2))
				time.Sleep(maxAge / 3)
			}
			if time.Sleep(2 * maxAge); drops.dropped(Stale) != 4*round {
				t.Fatalf("of %d datagrams that found no link, %d have been let go", 4*round, drops.dropped(Stale))
			}
		}
	})
}

// A link opens only so many streams in a round trip. Flows that come faster must
// lose their surplus, and leave room for connections.
func TestFloodOfNewFlowsHoldsUpNoOtherStream(t *testing.T) {
	const delay, tick, perTick, seconds = 250 * time.Millisecond, 20 * time.Millisecond, 20, 5
	simulate(t, testnet.Link{Delay: delay}, func(t *testing.T, b *bench) {
		var others sync.WaitGroup
		defer others.Wait()
		for i := range seconds * time.Second / tick {
			for range perTick {
				b.open().Push(dated(8))
			}
			if i%10 == 0 {
				others.Go(func() {
					began := time.Now()
					stream := testnet.Must(b.near.session.Open(t.Context()))
					defer stream.Close()
					if _ = wire.Write(stream, wire.Message{Type: wire.Clock}); time.Since(began) > 3*delay {
						t.Errorf("a stream waited %v to be opened", time.Since(began))
					}
				})
			}
			time.Sleep(tick)
		}
		if late := slices.DeleteFunc(b.arrived(), func(a arrival) bool { return time.Since(a.at) > time.Second }); len(late) < 256 {
			t.Errorf("only %d datagrams got through in the flood's last second", len(late))
		}
	})
}
