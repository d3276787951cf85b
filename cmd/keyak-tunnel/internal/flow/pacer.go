package flow

import (
	"context"
	"time"
)

const (
	// A round's size is in bytes. The smallest sets the slowest link on which a flood
	// still arrives in time, and the largest is more than mux would let through.
	firstRound    = 64 << 10
	smallestRound = 16 << 10
	largestRound  = 8 << 20

	// Flows take turns within a round, so that a busy one does not shut the others out.
	turnsPerRound = 16
	largestTurn   = 64 << 10

	// A round should take this much longer than an empty link's round trip, and at
	// most longestRound. Two rounds and queueAge then usually stay within maxAge.
	roundDelay   = 250 * time.Millisecond
	longestRound = time.Second
)

// A pacer bounds the datagrams that one link has in its buffers. Without it, a
// sender that is faster than the link would keep seconds of them there, and each
// would be stale on arrival.
//
// Datagrams go in rounds, each followed by a ping. The answer comes once the round
// has crossed the link, and the round after next waits for it.
type pacer struct {
	ping func() // returns when all that was written before it has arrived, or never will

	turn chan struct{} // a lock that is fair and can be given up on; it guards the rest

	size, used int
	answer     chan time.Duration // of the latest ping; nil before the first
	quickest   time.Duration
}

func newPacer(ping func()) *pacer {
	return &pacer{ping: ping, turn: make(chan struct{}, 1), size: firstRound, quickest: longestRound}
}

// admit waits until the link has room, and then calls take with its caller's share in
// bytes. take returns how many will be written, which may be a datagram more.
func (p *pacer) admit(ctx context.Context, take func(share int) int) error {
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	switch {
	case p.answer == nil:
		p.startRound()
	case p.used >= p.size:
		heldUp := len(p.answer) == 0
		select {
		case took := <-p.answer:
			p.resize(took, heldUp)
			p.startRound()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	p.used += take(min(p.size/turnsPerRound, largestTurn))
	return nil
}

func (p *pacer) startRound() {
	answer, began := make(chan time.Duration, 1), time.Now()
	p.answer, p.used = answer, 0
	go func() {
		p.ping()
		answer <- time.Since(began)
	}()
}

// resize scales rounds to the time that they should take. They grow only while their
// size is what holds datagrams up.
func (p *pacer) resize(took time.Duration, heldUp bool) {
	p.quickest = min(p.quickest, took)
	factor := float64(min(p.quickest+roundDelay, longestRound)) / float64(max(took, 1))
	if heldUp || factor < 1 {
		p.size = min(max(int(float64(p.size)*min(factor, 2)), smallestRound), largestRound)
	}
}
