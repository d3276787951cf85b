package testnet

import (
	"runtime"
	"testing"
	"testing/synctest"
)

// Bubble runs f on a fake clock. yamux pools timers, which must not cross into or
// out of a bubble, so the pool is emptied and no test beside it may be parallel.
func Bubble(t *testing.T, f func(*testing.T)) {
	t.Helper()
	emptyPools := func() { runtime.GC(); runtime.GC() }
	emptyPools()
	defer emptyPools()
	synctest.Test(t, f)
}
