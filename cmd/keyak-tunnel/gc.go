package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	largeHeap = 8 << 20

	// calmAfter is the time without a collection after which a burst counts as over.
	calmAfter = 3 * time.Second
)

// gcPercent returns Go's default for a small heap, where collecting more often would
// slow short connections. A large heap is mostly connections that last, and garbage
// as large again would add a quarter to the memory of each.
func gcPercent(liveHeap uint64) int {
	if liveHeap < largeHeap {
		return 100
	}
	return 40
}

// tuneGC applies gcPercent after each collection, unless the user has set GOGC. It also
// gives a large heap's garbage back to the system once a burst is over, since Go would
// keep room for the next.
func tuneGC() {
	if os.Getenv("GOGC") != "" {
		return
	}
	calm := time.AfterFunc(calmAfter, debug.FreeOSMemory)
	calm.Stop()
	var automatic uint64 // collections so far, without those of calm
	var afterGC func(percent int)
	afterGC = func(percent int) {
		samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/cycles/automatic:gc-cycles"}}
		metrics.Read(samples)
		live, cycles := samples[0].Value.Uint64(), samples[1].Value.Uint64()
		if want := gcPercent(live); want != percent {
			percent = want
			debug.SetGCPercent(percent)
		}
		if live >= largeHeap && cycles != automatic {
			calm.Reset(calmAfter)
		}
		automatic = cycles
		runtime.AddCleanup(new(*byte), afterGC, percent) // the next collection frees it
	}
	afterGC(gcPercent(0))
}
