package resume

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/pki"
)

// maxLingering is how many of one peer's sessions may keep a link for their last
// words at once. Whatever limit a server puts on sessions no longer counts these.
const maxLingering = 256

// A registry is the server's role: it knows a listener's sessions, and bounds those
// that are away. For its bounds, a peer is a certificate's name or else a key. Its lock is taken after a session's.
type registry struct {
	mu sync.Mutex // guards the rest

	// A join is looked up under the key of its link, so another key's sessions have no
	// bearing on the answer, or on its timing.
	sessions map[channel.PublicKey]map[sessionID]*Conn

	absent    map[pki.Holder]*absentees
	lingering map[pki.Holder]int // see maxLingering
	closed    bool
}

// absentees are the sessions of one peer that are away.
type absentees struct {
	away      []awaySession // the longest absence first
	awayBytes int64
}

type awaySession struct {
	conn  *Conn
	bytes int64
}

func newRegistry() *registry {
	return &registry{
		sessions: make(map[channel.PublicKey]map[sessionID]*Conn),
		absent:   make(map[pki.Holder]*absentees), lingering: make(map[pki.Holder]int),
	}
}

func (r *registry) add(c *Conn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.sessions[c.identity.peer] == nil {
		r.sessions[c.identity.peer] = make(map[sessionID]*Conn)
	}
	r.sessions[c.identity.peer][c.identity.id] = c
}

// forget keeps any link from joining c. r.mu is held.
func (r *registry) forget(c *Conn) {
	if delete(r.sessions[c.identity.peer], c.identity.id); len(r.sessions[c.identity.peer]) == 0 {
		delete(r.sessions, c.identity.peer)
	}
}

func (r *registry) find(peer channel.PublicKey, id sessionID) *Conn {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.sessions[peer][id]
}

func (r *registry) keepsFor(c *Conn) time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch a := c.absence; {
	case r.closed:
		return 0
	case !a.closedAt.IsZero():
		return a.closedAt.Sub(a.since) + c.cfg.Grace
	}
	return c.terms.timeout
}

func (r *registry) linksChanged(c *Conn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.sessions[c.identity.peer][c.identity.id] != c {
		return
	}
	p := r.absent[c.identity.holder]
	if p == nil {
		p = new(absentees)
		r.absent[c.identity.holder] = p
	}
	if c.err != nil || !c.away() {
		p.setPresent(c)
	} else {
		p.setAway(c, int64(c.out.unconfirmed.size+c.in.unread.size))
	}
	if c.err != nil {
		r.forget(c)
		r.countLingering(c)
	}
	for len(p.away) > c.cfg.MaxAway || p.awayBytes > int64(c.cfg.MaxAwayBytes) {
		oldest := p.away[0].conn
		p.setPresent(oldest)
		r.forget(oldest)
		go oldest.evict() // its lock cannot be taken under ours
	}
	if len(p.away) == 0 {
		delete(r.absent, c.identity.holder)
	}
}

// countLingering counts c, which has just ended, until it is done, or else closes its
// link at once. c.mu and r.mu are held.
func (r *registry) countLingering(c *Conn) {
	peer := c.identity.holder
	if c.link == nil || r.lingering[peer] == maxLingering {
		c.discard(c.detach())
		return
	}
	r.lingering[peer]++
	go func() {
		<-c.done
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.lingering[peer]--; r.lingering[peer] == 0 {
			delete(r.lingering, peer)
		}
	}()
}

func (p *absentees) indexOf(c *Conn) int {
	return slices.IndexFunc(p.away, func(s awaySession) bool { return s.conn == c })
}

func (p *absentees) setAway(c *Conn, bytes int64) {
	i := p.indexOf(c)
	if i < 0 {
		i, p.away = len(p.away), append(p.away, awaySession{conn: c})
	}
	p.awayBytes += bytes - p.away[i].bytes
	p.away[i].bytes = bytes
}

func (p *absentees) setPresent(c *Conn) {
	if i := p.indexOf(c); i >= 0 {
		p.awayBytes -= p.away[i].bytes
		p.away = slices.Delete(p.away, i, i+1)
	}
}

func (c *Conn) evict() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.end(ended(ErrExpired, "its key or name has more sessions away, or more data in them, than is kept"))
}

// close ends the sessions that are away, now or later.
func (r *registry) close() {
	r.mu.Lock()
	r.closed = true
	var sessions []*Conn
	for _, byID := range r.sessions {
		sessions = slices.AppendSeq(sessions, maps.Values(byID))
	}
	r.mu.Unlock()
	for _, c := range sessions {
		c.mu.Lock()
		c.monitor.Wake()
		c.mu.Unlock()
	}
}
