package logqueue

import (
	"bufio"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestStalledReaderCostsOnlyCountedLines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size, extra = 256, 100
		line := func(i int) string { return fmt.Sprintf("%0*d\n", size-1, i) }
		r, w := io.Pipe()
		q := New(w)
		q.OnRecovery(func(n uint64) { _, _ = fmt.Fprintln(q, "dropped", n) })
		for i := range maxQueued/size + extra {
			_, _ = io.WriteString(q, line(i))
		}
		began := time.Now()
		if q.Flush(5 * time.Second); time.Since(began) != time.Second || q.Dropped() != extra {
			t.Errorf("Flush took %v, with %d lines dropped", time.Since(began), q.Dropped())
		}
		lines := bufio.NewReader(r)
		for i := range maxQueued / size {
			if got, err := lines.ReadString('\n'); got != line(i) {
				t.Fatalf("line %d is %q, %v", i, got, err)
			}
		}
		if got, err := lines.ReadString('\n'); got != "dropped 100\n" {
			t.Errorf("got %q, %v", got, err)
		}
	})
}

type slowWriter struct{ strings.Builder }

func (w *slowWriter) Write(p []byte) (int, error) {
	time.Sleep(700 * time.Millisecond)
	return w.Builder.Write(p)
}

func TestFlushWaitsForASlowReaderUpToItsLimit(t *testing.T) {
	for lines, want := range map[int]time.Duration{0: 0, 4: 2800 * time.Millisecond, 100: 5 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			out, line := new(slowWriter), strings.Repeat("x", maxWrite)+"\n"
			q := New(out)
			for range lines {
				_, _ = io.WriteString(q, line)
			}
			began := time.Now()
			if q.Flush(5 * time.Second); time.Since(began) != want {
				t.Errorf("%d lines: Flush took %v, want %v", lines, time.Since(began), want)
			}
			if q.Flush(time.Hour); out.String() != strings.Repeat(line, lines) {
				t.Errorf("%d lines: only %d bytes were written", lines, out.Len())
			}
		})
	}
}

func TestLinesForAReaderThatHasGoneAreCounted(t *testing.T) {
	r, w := io.Pipe()
	_ = r.Close()
	q := New(w)
	q.OnRecovery(func(uint64) { t.Error("a recovery was reported") })
	for range 3 {
		_, _ = io.WriteString(q, "line\n")
	}
	if q.Flush(time.Hour); q.Dropped() != 3 {
		t.Errorf("%d lines were counted, want 3", q.Dropped())
	}
}
