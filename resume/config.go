package resume

import (
	"cmp"
	"errors"
	"time"
)

// Config tunes a session. The zero value, or a nil pointer, gives the defaults.
type Config struct {
	// Timeout is how long a session may be away. The shorter of the two ends'
	// values holds. The default is 15 minutes.
	Timeout time.Duration

	// Grace takes the place of Timeout where the peer has probably died: when a
	// working link is closed or reset, or another process answers. A client counts
	// it only while its attempts are refused. Raise it, at both ends, for a proxy
	// that restarts slowly. The default is 5 seconds.
	Grace time.Duration

	// RekeyInterval is the age at which a link is replaced, and with it all traffic
	// keys. The shorter of the two ends' values holds, and a negative one at either
	// end turns this off. The default is an hour.
	RekeyInterval time.Duration

	// LinkTimeout is the silence after which a link is closed. The session is away,
	// and the client dials a second link, after about 5 seconds or half of this. The
	// default is 30 seconds, and the least one second.
	//
	// An idle link is checked ten times in this period, and at least every 20 seconds.
	// The shorter of the two ends' intervals holds. So a higher value at both ends saves
	// traffic, and an idle session then takes up to 17 seconds longer to go away.
	LinkTimeout time.Duration

	// MaxBuffer caps the bytes that are kept until the peer has confirmed them, and
	// apart from those the bytes that wait for Read. At most that much moves in a
	// round trip. The default is 32 MiB, and the least 256 KiB.
	MaxBuffer int

	// MaxAway and MaxAwayBytes cap the sessions that a listener keeps for one key
	// while they are away, and the data in them. Past either, the one that has been
	// away longest expires. The defaults are 256, and four times MaxBuffer.
	MaxAway, MaxAwayBytes int

	// OnEvent, if set, is told when a session goes away, comes back or gives up. One
	// session's events come in order, on a goroutine that it needs back promptly.
	OnEvent func(*Conn, Event)

	// GetConfig lets a listener's settings change while it runs. If set, it is called
	// for each new session, and its result takes the place of this Config.
	GetConfig func() *Config
}

func (c *Config) withDefaults() (Config, error) {
	if c == nil {
		c = new(Config)
	}
	tooShort := func(d time.Duration) bool { return 0 < d && d < 10*time.Millisecond }
	switch {
	case min(c.Timeout, c.Grace, c.LinkTimeout) < 0 || min(c.MaxBuffer, c.MaxAway, c.MaxAwayBytes) < 0:
		return Config{}, errors.New("resume: a value in the config is negative; use zero for the default")
	case tooShort(c.Timeout) || tooShort(c.Grace) || tooShort(c.RekeyInterval):
		return Config{}, errors.New("resume: a time in the config is under 10 ms; each is a time.Duration, such as 30 * time.Second")
	case c.LinkTimeout != 0 && c.LinkTimeout < time.Second:
		return Config{}, errors.New("resume: Config.LinkTimeout is under a second; it is a time.Duration, such as 30 * time.Second")
	case c.MaxBuffer != 0 && (c.MaxBuffer < initialCredit || c.MaxBuffer > 1<<28):
		return Config{}, errors.New("resume: Config.MaxBuffer is in bytes, from 256 KiB to 256 MiB")
	}
	buffer := cmp.Or(c.MaxBuffer, 32<<20)
	return Config{
		Timeout:       cmp.Or(c.Timeout, 15*time.Minute),
		Grace:         cmp.Or(c.Grace, 5*time.Second),
		RekeyInterval: cmp.Or(c.RekeyInterval, time.Hour),
		LinkTimeout:   cmp.Or(c.LinkTimeout, 30*time.Second),
		MaxBuffer:     buffer,
		MaxAway:       cmp.Or(c.MaxAway, 256),
		MaxAwayBytes:  cmp.Or(c.MaxAwayBytes, 4*buffer),
		OnEvent:       c.OnEvent,
	}, nil
}

// terms are the times that both ends must know.
type terms struct {
	timeout   time.Duration
	rekey     time.Duration // zero for never
	heartbeat time.Duration
	idle      time.Duration // see heartbeat.go; zero if an end does not state it
}

// A peer cannot ask for more heartbeats or handshakes than this.
const (
	shortestHeartbeat = 100 * time.Millisecond
	shortestRekey     = 100 * time.Millisecond
)

func (c *Config) terms() terms {
	idle := min(c.LinkTimeout/10, longestIdle)
	return terms{timeout: c.Timeout, rekey: max(c.RekeyInterval, 0), heartbeat: min(idle, time.Second), idle: idle}
}

// answer returns the terms to state to a client that has stated theirs.
func (t terms) answer(theirs terms) terms {
	if theirs.idle == 0 {
		t.idle = 0
	}
	return t
}

// agree returns the terms of a session with a peer that states theirs.
func (t terms) agree(theirs terms) terms {
	if theirs.rekey > 0 {
		theirs.rekey = max(theirs.rekey, shortestRekey)
	}
	return terms{
		timeout:   min(t.timeout, theirs.timeout),
		rekey:     min(t.rekey, theirs.rekey),
		heartbeat: min(t.heartbeat, max(theirs.heartbeat, shortestHeartbeat)),
		idle:      min(t.idle, theirs.idle),
	}
}
