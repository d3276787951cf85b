package testnet

import (
	"io"
	"math/rand/v2"
	"runtime"
	"runtime/debug"
	"slices"
	"time"
)

// Data returns n bytes that depend on seed alone and have no pattern.
func Data(seed byte, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // it cannot fail
	return data
}

// LiveHeap returns the bytes that are reachable, apart from those in a sync.Pool.
func LiveHeap() int64 {
	runtime.GC()
	runtime.GC() // a pool survives one collection
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// RaceEnabled reports whether the race detector is on. It makes sync.Pool drop
// buffers, so allocations cannot be counted.
func RaceEnabled() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// DripRecord writes the header of a channel's record of 64 KiB, and then a junk byte
// every 0.3 s, as someone on the path could. It returns when a write fails.
func DripRecord(w io.Writer) error {
	err := Write(w, []byte{1, 1, 0, 0})
	for ; err == nil; err = Write(w, []byte{0}) {
		time.Sleep(300 * time.Millisecond)
	}
	return err
}
