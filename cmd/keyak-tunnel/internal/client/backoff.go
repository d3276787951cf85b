package client

import (
	"math/rand/v2"
	"time"
)

// The longest pause is well below the default connect_timeout, so that a
// waiting visitor sees at least one fresh attempt.
const (
	firstPause   = 100 * time.Millisecond
	longestPause = 5 * time.Second
)

// A backoff gives pauses that double, each cut by up to half at random so that
// clients which lost their server together do not return together.
type backoff struct{ ceiling time.Duration }

func (b *backoff) next() <-chan time.Time {
	b.ceiling = min(max(2*b.ceiling, firstPause), longestPause)
	return time.After(b.ceiling - rand.N(b.ceiling/2))
}
