package timing

import (
	"cmp"
	"math/rand/v2"
	"time"
)

// The longest pause is well below the usual limits on a dial, so that a caller
// who waits sees at least one fresh attempt.
const (
	FirstPause   = 100 * time.Millisecond
	LongestPause = 5 * time.Second
)

// A Backoff gives pauses that double from FirstPause to LongestPause, each cut by
// up to half at random so that clients which lost their server together do not
// return together. The zero value starts at the beginning.
type Backoff struct {
	Longest time.Duration // if not zero, it takes the place of LongestPause
	ceiling time.Duration
}

// Reset starts at the beginning again.
func (b *Backoff) Reset() { b.ceiling = 0 }

// Next returns the next pause.
func (b *Backoff) Next() time.Duration {
	b.ceiling = min(max(2*b.ceiling, FirstPause), cmp.Or(b.Longest, LongestPause))
	return b.ceiling - rand.N(b.ceiling/2)
}
