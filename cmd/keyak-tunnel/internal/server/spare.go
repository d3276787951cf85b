package server

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
)

// A client that chooses the number of its links by itself marks the further ones as spare.
// They get what is left of max_links, and give it back to any link that is not spare.

// isSpare reports whether l's client could do without it. s.mu is held.
func (l *serverLink) isSpare() bool {
	return l.spare && !l.closing && slices.ContainsFunc(l.group.links, func(other *serverLink) bool {
		return other != l && other.usable()
	})
}

// takeSpare returns the least busy spare link that counts against l's limit, or nil. It takes
// no more visitors.
func (s *linkSet) takeSpare(l *serverLink) (spare *serverLink) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, other := range s.byClient[l.id] {
		if other.isSpare() && (spare == nil || other.link.NumConnections() < spare.link.NumConnections()) {
			spare = other
		}
	}
	if spare != nil {
		spare.spare, spare.group.links = false, without(spare.group.links, spare)
	}
	return spare
}

// watchUse keeps the picture true by which visitors are given to the links of l's client,
// until ctx ends.
func (s *linkSet) watchUse(ctx context.Context, l *serverLink) {
	for {
		s.mu.Lock()
		links := slices.Clone(l.group.links)
		s.mu.Unlock()
		for _, member := range links {
			member.link.Use()
		}
		select {
		case <-time.After(2 * link.LookEvery):
		case <-ctx.Done():
			return
		}
	}
}

// dismissSpare frees the place of a spare link for l, if there is one. Its connections go on.
func (p *places) dismissSpare(l *serverLink) bool {
	spare := p.links.takeSpare(l)
	if spare == nil {
		return false
	}
	if spare.leave(); !spare.place.countAs(dismissedLinks) {
		spare.cut(errDismissed)
	}
	return true
}

var errDismissed = errors.New("it was spare, and another client with the same key or name needed its place")
