package mux

import "time"

const (
	// largestWindow holds whatever the budget; it keeps sums within 32 bits.
	largestWindow = 256 << 20

	// A window that is used up within growBelow round trips is what limits the
	// stream. One that lasts over shrinkAbove is idle memory.
	growBelow   = 3
	shrinkAbove = 12

	// minRoundTrip stands in for a shorter one, since the delays of scheduling
	// also have to be bridged.
	minRoundTrip = 500 * time.Microsecond
)

// A window is the credit that a stream gives the peer. Its size is always the
// sum of open, the data waiting to be read, and spent.
type window struct {
	size  int
	open  int // what the peer may still send
	spent int // read, and not yet credited back

	// yamux's buffer stays as large as it has ever been, so the budget is charged
	// for the greater of size and peak.
	peak      int // the most data held since the buffer was last freed
	charged   int
	oversized bool // the buffer is to be freed when it next is empty

	// The size is judged each time that a whole window has been read.
	periodStart time.Time
	periodBytes int
	caughtUp    bool // the reader caught up at some point in this period
}

func newWindow() window {
	return window{size: initialWindow, open: initialWindow, periodStart: time.Now()}
}

// consumed accounts for n bytes that have been read, and returns the credit to
// send now, if any. s.mu is held.
func (w *window) consumed(s *Session, n int, empty bool) (credit int) {
	w.spent += n
	w.caughtUp = w.caughtUp || empty
	if w.spent < w.size/4 || w.oversized && !empty {
		return 0
	}
	size := w.size
	if w.periodBytes += w.spent; w.periodBytes >= w.size {
		size = w.endPeriod(s.roundTrips.least(), s.in.sharing.active())
	}
	// A stream takes at most half of what the others have left, so a latecomer
	// finds room, and busy streams settle at equal shares.
	share := initialWindow + (s.spare+w.charged)/2
	size = max(min(size, share, s.cfg.WindowBudget/4, largestWindow), initialWindow)
	// Credit cannot be taken back: a window shrinks only by what it withholds.
	size = max(size, w.size-w.spent)

	credit = w.spent + size - w.size
	w.size, w.open, w.spent = size, w.open+credit, 0
	w.charge(s)
	return credit
}

// charge brings the budget up to date with size and peak.
func (w *window) charge(s *Session) {
	due := max(w.size, w.peak, initialWindow) - initialWindow
	s.spare -= due - w.charged
	w.charged = due
}

// endPeriod ends a period, and returns the size that it calls for.
//
// What a window holds beyond the path's own delay waits in the sockets, where no other
// stream can pass it. On a short path that is most of it, so a shared link does
// without that reserve.
func (w *window) endPeriod(roundTrip time.Duration, shared bool) int {
	longest := shrinkAbove * max(roundTrip, minRoundTrip)
	if shared && roundTrip > 0 && roundTrip < minRoundTrip {
		longest = 2 * growBelow * roundTrip
	} else {
		roundTrip = max(roundTrip, minRoundTrip)
	}
	now := time.Now()
	took, keptUp := now.Sub(w.periodStart), w.caughtUp
	w.periodStart, w.periodBytes, w.caughtUp = now, 0, false
	switch {
	case !keptUp || took > longest:
		return w.size / 2
	case took < growBelow*roundTrip:
		return w.size * 2
	}
	return w.size
}

// retire gives everything back to the budget, once no more data will be held.
func (w *window) retire(s *Session) {
	w.size, w.peak = initialWindow, 0
	w.charge(s)
}

// sharing tells whether small messages arrive beside another stream's bulk data.
type sharing struct {
	lastBulk uint32 // the stream that last brought bulk data
	left     int    // how many more bytes of it count as shared
}

// gotFrame takes note of a data frame that begins.
func (s *sharing) gotFrame(stream uint32, size int) {
	if size > sparseSize {
		s.lastBulk, s.left = stream, max(s.left-size, 0)
	} else if stream != s.lastBulk && size > 0 {
		s.left = sharedBatches * sharedBatch
	}
}

func (s *sharing) active() bool { return s.left > 0 }
