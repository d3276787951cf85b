package link

import "sync/atomic"

// choices numbers the calls of LeastBusy.
var choices atomic.Int64

// LeastBusy returns the candidate whose link has the fewest connections, of those that
// are usable, or the zero L if none is. Equals take turns, which also spreads a burst
// of visitors whose streams are not open yet.
func LeastBusy[L any](candidates []L, linkOf func(L) (l *Link, usable bool)) (chosen L) {
	var best *Link
	var least int
	for _, candidate := range candidates {
		l, usable := linkOf(candidate)
		if !usable {
			continue
		}
		load := l.NumConnections()
		if best == nil || load < least || load == least && l.lastChosen.Load() < best.lastChosen.Load() {
			chosen, best, least = candidate, l, load
		}
	}
	if best != nil {
		best.lastChosen.Store(choices.Add(1))
	}
	return chosen
}

// NumConnections counts the streams that may carry data.
func (l *Link) NumConnections() int { return l.Session.NumStreams() - int(l.idleStreams.Load()) }

// Discount has NumConnections leave out one stream that carries no data, until undo.
func (l *Link) Discount() (undo func()) {
	l.idleStreams.Add(1)
	return func() { l.idleStreams.Add(-1) }
}
