package server

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/resume"
)

// A linkSet holds a server's links, and knows which of them are one client's.
type linkSet struct {
	mu       sync.Mutex // guards the rest; it is taken before a link's own locks
	byConn   map[link.Conn]*serverLink
	byClient map[config.ClientID][]*serverLink
}

// A group is the links of one client.
type group struct {
	name  wire.Group // zero for a link that has given none, and is alone
	links []*serverLink
}

func newLinkSet() *linkSet {
	return &linkSet{byConn: make(map[link.Conn]*serverLink), byClient: make(map[config.ClientID][]*serverLink)}
}

func (s *linkSet) add(l *serverLink) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.byConn[l.link.Conn], s.byClient[l.id] = l, append(s.byClient[l.id], l)
	l.group = &group{links: []*serverLink{l}}
}

// close keeps further visitors from l.
func (s *linkSet) close(l *serverLink) {
	s.mu.Lock()
	defer s.mu.Unlock()
	l.closing, l.group.links = true, without(l.group.links, l)
}

func (s *linkSet) remove(l *serverLink) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.byConn, l.link.Conn)
	if s.byClient[l.id] = without(s.byClient[l.id], l); len(s.byClient[l.id]) == 0 {
		delete(s.byClient, l.id)
	}
}

func without(links []*serverLink, l *serverLink) []*serverLink {
	return slices.DeleteFunc(links, func(other *serverLink) bool { return other == l })
}

// live returns the links whose sessions have not ended.
func (s *linkSet) live() []*serverLink {
	s.mu.Lock()
	all := slices.Collect(maps.Values(s.byConn))
	s.mu.Unlock()
	return slices.DeleteFunc(all, func(l *serverLink) bool { return l.link.Session.Err() != nil })
}

// notify passes an event on to its link.
func (s *linkSet) notify(conn *resume.Conn, e resume.Event) {
	s.mu.Lock()
	l := s.byConn[conn]
	s.mu.Unlock()
	if l != nil {
		l.link.Notify(e)
	}
}

// setGroup puts l with the links of its peer that have given the same name, and reports
// whether there are any. Only a link's first name counts.
func (s *linkSet) setGroup(l *serverLink, name wire.Group, spare bool) (joined bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if name == (wire.Group{}) || l.group.name != (wire.Group{}) || l.closing {
		return false
	}
	l.spare = spare
	for _, other := range s.byClient[l.id] {
		if g := other.group; g.name == name {
			l.group, g.links = g, append(g.links, l)
			return true
		}
	}
	l.group.name = name
	return false
}

// goOnLeastBusy runs f among the streams of the link of l's client that should take
// the next visitor. It chooses as that client does. The caller is among those of l.
func (s *linkSet) goOnLeastBusy(l *serverLink, f func(*serverLink)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var usable []*serverLink
	var links []*link.Link
	choose := link.LeastBusy
	for _, member := range l.group.links {
		if member.spare {
			choose = link.Calmest
		}
		if member.usable() {
			usable, links = append(usable, member), append(links, member.link)
		}
	}
	if len(usable) > 0 {
		l = usable[choose(links)]
	}
	l.link.Take()
	l.streams.Go(func() { f(l) })
}

// presentLink returns a link of l's client that is not away, if there is one.
func (s *linkSet) presentLink(l *serverLink) *serverLink {
	s.mu.Lock()
	defer s.mu.Unlock()
	return l.group.presentLink()
}

func (g *group) presentLink() *serverLink {
	for _, member := range g.links {
		if member.link.AwaySince().IsZero() {
			return member
		}
	}
	return nil
}

// givesWay reports whether holder's client must give its reverse forwards to l's,
// which has the same key or name: it is away, and l's is another that is not.
func (s *linkSet) givesWay(holder, l *serverLink) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return holder.group != l.group && holder.group.presentLink() == nil && l.group.presentLink() != nil
}

// longestAway returns the link that should give l a unit of r, if there is one: of
// another client with its key or name, and away.
func (s *linkSet) longestAway(l *serverLink, r resource) (victim *serverLink) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var earliest time.Time
	for _, other := range s.byClient[l.id] {
		since := other.link.AwaySince()
		holds := r == links && !other.closing || r == connections && (other.closing || other.link.NumConnections() > 0)
		if holds && other.group != l.group && !since.IsZero() && (victim == nil || since.Before(earliest)) {
			victim, earliest = other, since
		}
	}
	return victim
}
