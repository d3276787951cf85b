package link

import "sync/atomic"

// choices numbers the calls of Take.
var choices atomic.Int64

// Take notes that l has been chosen for a new connection.
func (l *Link) Take() {
	l.lastChosen.Store(choices.Add(1))
	l.NoteArrival()
}

// LeastBusy returns the index of the link with the fewest connections. Equals take turns,
// which also spreads a burst of visitors whose streams are not open yet.
func LeastBusy(links []*Link) (best int) {
	var least int
	for i, l := range links {
		n := l.NumConnections()
		if i == 0 || n < least || n == least && l.lastChosen.Load() < links[best].lastChosen.Load() {
			best, least = i, n
		}
	}
	return best
}

// Calmest returns the index of the link on which a new connection is least likely to be held
// up, or to hold up another if it turns out to be a download. That is the first link with
// no bulk data and no long-lived connection, or else the one without bulk data that got such
// a connection last. So a burst stays together, and the oldest connections stay alone.
func Calmest(links []*Link) int {
	best := -1
	var bestUse Use
	for i, l := range links {
		switch use := l.Use(); {
		case use.Bulk:
		case use.Settled.IsZero():
			return i
		case best < 0 || !use.Settled.Before(bestUse.Settled):
			best, bestUse = i, use
		}
	}
	if best < 0 {
		return LeastBusy(links)
	}
	return best
}
