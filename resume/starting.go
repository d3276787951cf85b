package resume

import (
	"context"
	"slices"
	"sync"

	"github.com/keyaknet/keyaknet/internal/pki"
)

const maxStarting = 1024

// startingLinks bounds the links that a listener has not yet handed to a session or
// to Accept. A peer that floods it displaces only its own.
type startingLinks struct {
	mu     sync.Mutex // guards the rest
	byPeer map[pki.Holder][]*startingLink
	count  int
}

type startingLink struct{ cancel context.CancelFunc }

// add counts a link until done is called. Its context ends if it must give way.
func (s *startingLinks) add(parent context.Context, peer pki.Holder) (_ context.Context, done func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byPeer == nil {
		s.byPeer = make(map[pki.Holder][]*startingLink)
	}
	if s.count == maxStarting {
		greediest := peer
		for other, links := range s.byPeer {
			if len(links) > len(s.byPeer[greediest]) {
				greediest = other
			}
		}
		s.remove(greediest, s.byPeer[greediest][0])
	}
	ctx, cancel := context.WithCancel(parent)
	l := &startingLink{cancel}
	s.byPeer[peer] = append(s.byPeer[peer], l)
	s.count++
	return ctx, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.remove(peer, l)
	}
}

func (s *startingLinks) remove(peer pki.Holder, l *startingLink) {
	l.cancel()
	if i := slices.Index(s.byPeer[peer], l); i >= 0 {
		s.count--
		if s.byPeer[peer] = slices.Delete(s.byPeer[peer], i, i+1); len(s.byPeer[peer]) == 0 {
			delete(s.byPeer, peer)
		}
	}
}
