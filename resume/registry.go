package resume

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/keyaknet/keyaknet/channel"
)

// maxLingering is how many of one key's sessions may keep a link for their last
// words at once. Whatever limit a server puts on sessions no longer counts these.
const maxLingering = 256

// A registry is the server's role: it knows a listener's sessions, and bounds those
// that are away. Its lock is taken after a session's.
type registry struct {
	mu        sync.Mutex // guards the rest
	peers     map[channel.PublicKey]*peerSessions
	lingering map[channel.PublicKey]int // see maxLingering
	closed    bool
}

// peerSessions are those of one key. A join is looked up under the key of its link,
// so another peer's sessions have no bearing on the answer, or on its timing.
type peerSessions struct {
	byID      map[sessionID]*Conn
	away      []awaySession // the longest absence first
	awayBytes int64
}

type awaySession struct {
	conn  *Conn
	bytes int64
}

func newRegistry() *registry {
	return &registry{peers: make(map[channel.PublicKey]*peerSessions), lingering: make(map[channel.PublicKey]int)}
}

func (r *registry) add(c *Conn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	p := r.peers[c.identity.peer]
	if p == nil {
		p = &peerSessions{byID: make(map[sessionID]*Conn)}
		r.peers[c.identity.peer] = p
	}
	p.byID[c.identity.id] = c
}

func (r *registry) find(peer channel.PublicKey, id sessionID) *Conn {
	r.mu.Lock()
	defer r.mu.Unlock()
	if p := r.peers[peer]; p != nil {
		return p.byID[id]
	}
	return nil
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
	p := r.peers[c.identity.peer]
	if p == nil || p.byID[c.identity.id] != c {
		return
	}
	if c.err != nil || !c.away() {
		p.setPresent(c)
	} else {
		p.setAway(c, int64(c.out.unconfirmed.size+c.in.unread.size))
	}
	if c.err != nil {
		delete(p.byID, c.identity.id)
		r.countLingering(c)
	}
	for len(p.away) > c.cfg.MaxAway || p.awayBytes > int64(c.cfg.MaxAwayBytes) {
		oldest := p.away[0].conn
		p.setPresent(oldest)
		delete(p.byID, oldest.identity.id)
		go oldest.evict() // its lock cannot be taken under ours
	}
	if len(p.byID) == 0 {
		delete(r.peers, c.identity.peer)
	}
}

// countLingering counts c, which has just ended, until it is done, or else closes its
// link at once. c.mu and r.mu are held.
func (r *registry) countLingering(c *Conn) {
	peer := c.identity.peer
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

func (p *peerSessions) indexOf(c *Conn) int {
	return slices.IndexFunc(p.away, func(s awaySession) bool { return s.conn == c })
}

func (p *peerSessions) setAway(c *Conn, bytes int64) {
	i := p.indexOf(c)
	if i < 0 {
		i, p.away = len(p.away), append(p.away, awaySession{conn: c})
	}
	p.awayBytes += bytes - p.away[i].bytes
	p.away[i].bytes = bytes
}

func (p *peerSessions) setPresent(c *Conn) {
	if i := p.indexOf(c); i >= 0 {
		p.awayBytes -= p.away[i].bytes
		p.away = slices.Delete(p.away, i, i+1)
	}
}

func (c *Conn) evict() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.end(ended(ErrExpired, "its key has more sessions away, or more data in them, than is kept"))
}

// close ends the sessions that are away, now or later.
func (r *registry) close() {
	r.mu.Lock()
	r.closed = true
	var sessions []*Conn
	for _, p := range r.peers {
		sessions = slices.AppendSeq(sessions, maps.Values(p.byID))
	}
	r.mu.Unlock()
	for _, c := range sessions {
		c.mu.Lock()
		c.monitor.Wake()
		c.mu.Unlock()
	}
}
