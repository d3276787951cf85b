package timing

import (
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestBackoffGrowsAndJitters(t *testing.T) {
	var b Backoff
	var pauses []time.Duration
	for ceiling := FirstPause; len(pauses) < 30; ceiling = min(2*ceiling, LongestPause) {
		pause := b.Next()
		if pauses = append(pauses, pause); pause < ceiling/2 || pause > ceiling {
			t.Errorf("pause %d is %v, want %v to %v", len(pauses), pause, ceiling/2, ceiling)
		}
	}
	if len(slices.Compact(pauses[10:])) == 1 {
		t.Error("the pauses are all alike")
	}
}

func TestWaitersFollowAMovedDeadline(t *testing.T) {
	for _, moved := range []time.Duration{2 * time.Second, time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			var mu sync.Mutex
			var w Waiter
			var waiters sync.WaitGroup
			began := time.Now()
			w.Init(&mu)
			w.SetDeadline(began.Add(time.Minute))
			for range 3 {
				waiters.Go(func() {
					mu.Lock()
					defer mu.Unlock()
					for !w.Expired() {
						w.Wait()
					}
					if time.Since(began) != moved {
						t.Errorf("waited for %v, want %v", time.Since(began), moved)
					}
				})
			}
			time.Sleep(time.Second)
			mu.Lock()
			w.SetDeadline(began.Add(moved))
			mu.Unlock()
			waiters.Wait()
		})
	}
}
