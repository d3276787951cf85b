package mux

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyASharedShortPathDoesWithoutAReserve(t *testing.T) {
	const size, short, long = 2 << 20, 100 * time.Microsecond, 40 * time.Millisecond
	for _, tt := range []struct {
		roundTrip, took time.Duration
		shared          bool
		want            int
	}{
		{short, 10 * short, false, 2 * size},
		{short, 10 * short, true, size / 2},
		{short, 4 * short, true, size},
		{short, 2 * short, true, 2 * size},
		{long, 10 * long, true, size},
		{0, 10 * short, true, 2 * size}, // not measured yet
	} {
		synctest.Test(t, func(t *testing.T) {
			w := window{size: size, periodStart: time.Now(), caughtUp: true}
			time.Sleep(tt.took)
			if got := w.endPeriod(tt.roundTrip, tt.shared); got != tt.want {
				t.Errorf("%+v: got %d", tt, got)
			}
		})
	}
}

func TestALinkIsSharedWhileAnotherStreamBringsSmallMessages(t *testing.T) {
	var s sharing
	s.gotFrame(1, sharedBatch)
	if s.gotFrame(1, 10); s.active() {
		t.Error("the end of a bulk write counts")
	}
	s.gotFrame(3, 10)
	for range sharedBatches {
		if !s.active() {
			t.Fatal("it ended early")
		}
		s.gotFrame(1, sharedBatch)
	}
	if s.active() {
		t.Error("it does not end")
	}
}
