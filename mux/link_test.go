package mux

import (
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// These tests run on a simulated link and a fake clock, so their times and rates
// are properties of the protocol, not of the machine.

const mbit = 1_000_000 / 8

var longFatLink = testnet.Link{Delay: 50 * time.Millisecond, Rate: 1000 * mbit, Buffer: 16 << 20}

// rate reads n bytes, and returns the speed in Mbit/s.
func rate(st *Stream, n int64) float64 {
	began := time.Now()
	must(io.CopyN(io.Discard, st, n))
	return float64(n) / mbit / time.Since(began).Seconds()
}

func windowOf(st *Stream) int {
	st.session.mu.Lock()
	defer st.session.mu.Unlock()
	return st.window.size
}

func TestSilentLinkIsNoticedInTime(t *testing.T) {
	for _, limit := range []time.Duration{time.Second, 30 * time.Second} {
		bubble(t, func(t *testing.T) {
			p := newPair(t, testnet.Link{Delay: time.Millisecond}, &Config{LinkTimeout: limit})
			time.Sleep(100*limit + limit/17) // idleness is not silence
			wantErr(t, "idle session", errors.Join(p.client.Err(), p.server.Err()), nil)
			p.wire.Freeze(true)
			began := time.Now()
			<-p.client.Done()
			<-p.server.Done()
			if took := time.Since(began); took > limit || took < limit/2 {
				t.Errorf("noticed after %v, with a LinkTimeout of %v", took, limit)
			}
		})
	}
}

func TestEndsNeedNotAgreeOnTheTimeout(t *testing.T) {
	bubble(t, func(t *testing.T) {
		a, b := testnet.Pipe(testnet.Link{Delay: time.Millisecond, Rate: 4000, Buffer: 1 << 20})
		p := pairOver(t, a, b, &Config{LinkTimeout: 5 * time.Second}, &Config{LinkTimeout: time.Hour})
		time.Sleep(time.Minute)
		// The client's pings now queue behind its upload for longer than it waits.
		var wg sync.WaitGroup
		for range 4 {
			st, peer := p.open()
			data := testnet.Data(1, 1<<20)
			wg.Go(func() { wantErr(t, "Write", send(st, data)(), nil) })
			wg.Go(func() { wantData(t, peer, data, nil) })
		}
		wg.Wait()
	})
}

func TestSlowLinkIsNeverDeclaredDead(t *testing.T) {
	for name, test := range map[string]struct {
		link          testnet.Link
		uploads, size int
	}{
		"256 kbit/s with deep buffers": {testnet.Link{Rate: 32_000, Delay: 50 * time.Millisecond, Buffer: 4 << 20}, 8, 800_000},
		"a record takes over a minute": {testnet.Link{Rate: 500, Buffer: 1 << 20}, 1, 250_000},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := newSecurePair(t, test.link)
				began := time.Now()
				var wg sync.WaitGroup
				for i := range test.uploads {
					st, peer := p.open()
					data := testnet.Data(byte(i), test.size)
					wg.Go(func() {
						time.Sleep(time.Second)
						wantErr(t, "Write", send(st, data)(), nil)
					})
					wg.Go(func() { wantData(t, peer, data, nil) })
				}
				wg.Wait()
				wantErr(t, "session", errors.Join(p.client.Err(), p.server.Err()), nil)
				if took := time.Since(began); took < 3*time.Minute {
					t.Errorf("the link was busy for only %v", took)
				}
			})
		})
	}
}

func TestWindowGrowsToFillALongLink(t *testing.T) {
	bubble(t, func(t *testing.T) {
		a, b := newPair(t, longFatLink, nil).open()
		flood(a)
		if got := rate(b, 200<<20); got < 300 {
			t.Errorf("%.0f Mbit/s at 100 ms, from the first byte", got)
		}
	})
}

func TestWindowShrinksForASlowReader(t *testing.T) {
	bubble(t, func(t *testing.T) {
		a, b := newPair(t, longFatLink, nil).open()
		flood(a)
		rate(b, 30<<20)
		grown := windowOf(b)
		for range 600 {
			time.Sleep(time.Second / 10)
			rate(b, 64<<10)
		}
		if now := windowOf(b); grown < 4<<20 || now != initialWindow {
			t.Errorf("the window grew to %d, and then fell to %d", grown, now)
		}
	})
}

// A buffer that has once been large must not outlive its share of the budget,
// even on a stream that never goes idle.
func TestBuffersShrinkWithTheirWindows(t *testing.T) {
	for name, keepsUp := range map[string]bool{"reader keeps up": true, "reader lags": false} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := newPair(t, longFatLink, nil)
				a, b := p.open()
				chunk := make([]byte, initialWindow)
				before := testnet.LiveHeap()
				var slow atomic.Bool
				var writer sync.WaitGroup
				defer writer.Wait()
				defer a.Close()
				writer.Go(func() {
					for write(a, chunk) == nil {
						if keepsUp && slow.Load() {
							time.Sleep(2 * time.Second)
						}
					}
				})
				rate(b, 30<<20)
				time.Sleep(time.Second)
				large := testnet.LiveHeap() - before
				slow.Store(true)
				for range 150 {
					if rate(b, initialWindow); !keepsUp {
						time.Sleep(time.Second)
					}
				}
				synctest.Wait()
				if now := testnet.LiveHeap() - before; large < 6<<20 || now > 2<<20 || p.server.spare < p.server.cfg.WindowBudget-initialWindow {
					t.Errorf("held %d bytes, and now %d, with %d of the budget spare", large, now, p.server.spare)
				}
			})
		})
	}
}

func TestWindowsShareTheBudget(t *testing.T) {
	bubble(t, func(t *testing.T) {
		const budget, streams = 4 << 20, 10
		p := newPair(t, longFatLink, &Config{WindowBudget: budget})
		var readers []*Stream
		var wg sync.WaitGroup
		for range streams {
			a, b := p.open()
			flood(a)
			readers = append(readers, b)
			wg.Go(func() { rate(b, 6<<20) })
		}
		wg.Wait()
		time.Sleep(time.Second) // the readers have stalled, and their windows fill
		p.server.mu.Lock()
		defer p.server.mu.Unlock()
		held := 0
		for _, st := range readers {
			held += st.buffered
		}
		if bound := streams*initialWindow + budget; held > bound || held < bound/2 {
			t.Errorf("the session holds %d bytes, with a bound of %d", held, bound)
		}
	})
}

func TestStalledStreamsAreBoundedAndHarmless(t *testing.T) {
	bubble(t, func(t *testing.T) {
		const stalled = 450
		before := testnet.LiveHeap()
		p := newPair(t, longFatLink, nil)
		measure := func() float64 {
			a, b := p.open()
			defer b.Close()
			flood(a)
			rate(b, 24<<20) // the window grows
			return rate(b, 40<<20)
		}
		alone := measure()
		data := make([]byte, 1<<20)
		for range stalled {
			a, _ := p.open()
			go func() { _ = write(a, data) }()
		}
		time.Sleep(5 * time.Second)
		held := testnet.LiveHeap() - before
		beside := measure()
		t.Logf("%d MiB; %.0f Mbit/s alone, %.0f beside them", held>>20, alone, beside)
		// Credit goes back a quarter of a window at a time, so rates vary by that.
		if held < stalled*initialWindow || held > 300<<20 || beside < 0.75*alone {
			t.Fail()
		}
	})
}

func TestIdleStreamsGiveBackTheirBuffers(t *testing.T) {
	bubble(t, func(t *testing.T) {
		const streams = 100
		p := newPair(t, testnet.Link{}, nil)
		before := testnet.LiveHeap()
		for range streams {
			a, b := p.open()
			wantErr(t, "Write", write(a, make([]byte, initialWindow)), nil)
			synctest.Wait()
			rate(b, initialWindow)
		}
		time.Sleep(10 * time.Second)
		if each := (testnet.LiveHeap() - before) / streams; each > 8<<10 {
			t.Errorf("both ends of an idle stream hold %d bytes", each)
		}
	})
}

func TestBulkDoesNotStarveAnInteractiveStream(t *testing.T) {
	for _, bulk := range []int{1, 50} {
		bubble(t, func(t *testing.T) {
			// The link's own buffer adds 52 ms, which nothing above it can undo.
			p := newPair(t, testnet.Link{Delay: 5 * time.Millisecond, Rate: 10 * mbit}, nil)
			for range bulk {
				a, b := p.open()
				flood(a)
				go func() { _, _ = io.Copy(io.Discard, b) }()
			}
			a, b := p.open()
			go func() { _, _ = io.Copy(b, b) }()
			time.Sleep(2 * time.Second)
			for range 50 {
				began := time.Now()
				wantErr(t, "round trip", errors.Join(write(a, []byte{0}), readByte(a)), nil)
				if took := time.Since(began); took > 100*time.Millisecond {
					t.Fatalf("beside %d bulk streams a round trip took %v", bulk, took)
				}
			}
		})
	}
}

func TestBulkStreamsShareALinkEvenly(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := newPair(t, testnet.Link{Delay: time.Millisecond, Rate: 80 * mbit}, nil)
		var wg sync.WaitGroup
		for range 8 {
			a, b := p.open()
			wg.Go(func() {
				time.Sleep(time.Second)
				flood(a)
				if got := rate(b, 2<<20); got < 8 || got > 12 {
					t.Errorf("one of 8 streams got %.1f of 80 Mbit/s", got)
				}
			})
		}
		wg.Wait()
	})
}
