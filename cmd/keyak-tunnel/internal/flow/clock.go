package flow

import (
	"context"
	"sync"
	"time"
)

const (
	// maxAge is how long after it reached one end of the tunnel a datagram may still
	// leave the other.
	maxAge = 2 * time.Second

	// askEvery is the least time between two requests for the other end's clock.
	askEvery = 5 * time.Second
)

// A clock stamps the datagrams that one end of a link sends, and tells the age of
// those that it receives.
//
// A stamp is the milliseconds since the link began, modulo 2³². It follows the wall
// clock, because the monotonic one stands still while a laptop sleeps. So the two ends
// begin in step, and then drift or jump apart. Each keeps its estimate of the difference
// within what it can prove: no datagram arrives before it was stamped, and no request
// for the time is answered before it was made.
type clock struct {
	began int64                  // in Unix milliseconds
	ask   func() (uint32, error) // returns the other end's stamp for now

	mu       sync.Mutex    // guards the rest
	ahead    uint32        // how far this end's clock is ahead of the other's
	asked    time.Time     // when ask was last called
	answered chan struct{} // closed once that call has returned and been used
}

func (c *clock) stamp(t time.Time) uint32 { return uint32(t.UnixMilli() - c.began) }

// fresh reports whether a datagram is at most limit old. Before it first says no, it
// makes sure that the clocks are not to blame, which takes a round trip.
func (c *clock) fresh(ctx context.Context, stamp uint32, limit time.Duration) bool {
	if c.age(stamp) <= limit {
		return true
	}
	select {
	case <-c.compare():
		return c.age(stamp) <= limit
	case <-ctx.Done():
		return false
	}
}

func (c *clock) age(stamp uint32) time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	age := int32(c.stamp(time.Now()) - c.ahead - stamp)
	if age < 0 {
		c.ahead += uint32(age)
	}
	return time.Duration(max(age, 0)) * time.Millisecond
}

// compare returns a channel that is closed when a recent comparison has been made.
func (c *clock) compare() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.answered != nil && (time.Since(c.asked) < askEvery || !isClosed(c.answered)) {
		return c.answered
	}
	asked, answered := time.Now(), make(chan struct{})
	c.asked, c.answered = asked, answered
	go func() {
		defer close(answered)
		theirs, err := c.ask()
		c.mu.Lock()
		defer c.mu.Unlock()
		if short := int32(c.stamp(asked) - c.ahead - theirs); err == nil && short > 0 {
			c.ahead += uint32(short)
		}
	}()
	return answered
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
