package mux

import (
	"cmp"
	"errors"
	"time"

	"go.uber.org/zap"
)

// Config tunes a session. The zero value, or a nil pointer, gives the defaults.
// The two ends need not agree.
type Config struct {
	// MaxStreams caps the streams that this end has opened, and apart from
	// them those that the peer has. A [Dialer] makes a further session when one is
	// full. The default is 1024.
	MaxStreams int

	// WindowBudget is how many bytes the receive windows may grow by, in all.
	// One stream gets at most a quarter, which it can receive once per round
	// trip. The default is 32 MiB.
	WindowBudget int

	// LinkTimeout is the time within which a link that brings nothing is
	// declared dead. Each end pings ten times in that period. The default is 30
	// seconds. Over a channel, the bytes of a record that is not yet whole count
	// for at most four times as long.
	//
	// If the connection has a method WatchesLink() bool that returns true, it is
	// trusted to report a dead link itself, and silence never ends the session.
	// Over package resume, a session that carries no data sends no pings.
	LinkTimeout time.Duration

	// MaxSessions caps the sessions of a [Listener]. The default is 4096.
	MaxSessions int

	// MaxSessionAge is the age at which a [Dialer] moves new streams to a new session,
	// so that a replica which was added since gets its share. Open streams stay where they
	// are, and the old session serves on if no other can be had. The default is no limit.
	MaxSessionAge time.Duration

	// Logger gets the end of a session, refused streams and a Dialer's failed
	// attempts at debug level. Its warnings are of the sessions that a Listener turns
	// away, and of a Dialer's session whose links carry no data.
	Logger *zap.Logger
}

func (c *Config) withDefaults() (Config, error) {
	if c == nil {
		c = new(Config)
	}
	if c.MaxStreams < 0 || c.WindowBudget < 0 || c.LinkTimeout < 0 || c.MaxSessions < 0 || c.MaxSessionAge < 0 {
		return Config{}, errors.New("mux: a value in the config is negative; use zero for the default")
	}
	if c.LinkTimeout != 0 && c.LinkTimeout < 10*time.Millisecond {
		return Config{}, errors.New("mux: Config.LinkTimeout is under 10 ms; it is a time.Duration, such as 30 * time.Second")
	}
	if c.MaxSessionAge != 0 && c.MaxSessionAge < 10*time.Millisecond {
		return Config{}, errors.New("mux: Config.MaxSessionAge is under 10 ms; it is a time.Duration, such as 10 * time.Minute")
	}
	return Config{
		MaxStreams:    cmp.Or(c.MaxStreams, 1024),
		WindowBudget:  cmp.Or(c.WindowBudget, 32<<20),
		LinkTimeout:   cmp.Or(c.LinkTimeout, 30*time.Second),
		MaxSessions:   cmp.Or(c.MaxSessions, 4096),
		MaxSessionAge: c.MaxSessionAge,
		Logger:        cmp.Or(c.Logger, zap.NewNop()),
	}, nil
}
