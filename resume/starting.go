package resume

import (
	"context"
	"slices"
	"sync"

	"github.com/keyaknet/keyaknet/channel"
)

const maxStarting = 1024

// startingLinks bounds the links that a listener has not yet handed to a session or
// to Accept. A key that floods it displaces only its own.
type startingLinks struct {
	mu    sync.Mutex // guards the rest
	byKey map[channel.PublicKey][]*startingLink
	count int
}

type startingLink struct{ cancel context.CancelFunc }

// add counts a link until done is called. Its context ends if it must give way.
func (s *startingLinks) add(parent context.Context, key channel.PublicKey) (_ context.Context, done func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byKey == nil {
		s.byKey = make(map[channel.PublicKey][]*startingLink)
	}
	if s.count == maxStarting {
		greediest := key
		for other, links := range s.byKey {
			if len(links) > len(s.byKey[greediest]) {
				greediest = other
			}
		}
		s.remove(greediest, s.byKey[greediest][0])
	}
	ctx, cancel := context.WithCancel(parent)
	l := &startingLink{cancel}
	s.byKey[key] = append(s.byKey[key], l)
	s.count++
	return ctx, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.remove(key, l)
	}
}

func (s *startingLinks) remove(key channel.PublicKey, l *startingLink) {
	l.cancel()
	if i := slices.Index(s.byKey[key], l); i >= 0 {
		s.count--
		if s.byKey[key] = slices.Delete(s.byKey[key], i, i+1); len(s.byKey[key]) == 0 {
			delete(s.byKey, key)
		}
	}
}
