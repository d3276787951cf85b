package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// gcPercent returns Go's default for a small heap, where collecting more often would
// slow short connections. A large heap is mostly connections that last, and garbage
// as large again would add a quarter to the memory of each.
func gcPercent(liveHeap uint64) int {
	if liveHeap < 8<<20 {
		return 100
	}
	return 40
}

// tuneGC applies gcPercent after each collection, unless the user has set GOGC.
func tuneGC() {
	if os.Getenv("GOGC") != "" {
		return
	}
	var afterGC func(percent int)
	afterGC = func(percent int) {
		live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		metrics.Read(live)
		if want := gcPercent(live[0].Value.Uint64()); want != percent {
			percent = want
			debug.SetGCPercent(percent)
		}
		runtime.AddCleanup(new(*byte), afterGC, percent) // the next collection frees it
	}
	afterGC(gcPercent(0))
}
