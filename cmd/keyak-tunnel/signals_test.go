package main

import (
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyASIGHUPThatComesWithTheTerminalsLossIsAHangup(t *testing.T) {
	const lostAfter = time.Minute
	for offset, want := range map[time.Duration]bool{
		-10 * time.Second: false, -300 * time.Millisecond: true, 0: true, 300 * time.Millisecond: true, 10 * time.Second: false,
	} {
		synctest.Test(t, func(t *testing.T) {
			began, sighups := time.Now(), make(chan os.Signal, 1)
			defer time.AfterFunc(lostAfter+offset, func() { sighups <- syscall.SIGHUP }).Stop()
			if got := awaitHangup(sighups, func() bool { return time.Since(began) >= lostAfter }); got != want {
				t.Errorf("a SIGHUP %v from the loss: got %v", offset, got)
			}
		})
	}
}
