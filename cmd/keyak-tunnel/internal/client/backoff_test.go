package client

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestBackoffGrowsAndJitters(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var b backoff
		var pauses []time.Duration
		for ceiling := firstPause; len(pauses) < 30; ceiling = min(2*ceiling, longestPause) {
			began := time.Now()
			pause := (<-b.next()).Sub(began)
			if pauses = append(pauses, pause); pause < ceiling/2 || pause > ceiling {
				t.Errorf("pause %d is %v, want %v to %v", len(pauses), pause, ceiling/2, ceiling)
			}
		}
		if len(slices.Compact(pauses[10:])) == 1 {
			t.Error("the pauses are all alike")
		}
	})
}
