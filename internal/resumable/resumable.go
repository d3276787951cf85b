// Package resumable is what the layers above a resume.Conn may know of it, beyond its
// public methods.
package resumable

import (
	"errors"
	"net"
	"time"

	"github.com/keyaknet/keyaknet/internal/route"
)

// ErrOneEnd matches the errors which show that only one end runs package resume.
var ErrOneEnd = errors.New("do both ends run package resume?")

// A Status describes a session. The zero value fits a connection that does not resume.
type Status struct {
	Resumes   bool
	AwaySince time.Time // zero unless the session is away
	Problem   error     // what has kept it away since then, if that is known
	Silent    bool      // nothing has come for seconds, so it was in trouble before it was away

	// Doubtful says that it is not away yet, but that its peer is late in confirming data.
	Doubtful bool

	// Doomed says that the session is unlikely to come back: another process has its
	// server's place, or its links carry nothing.
	Doomed  bool
	Stalled bool // it is the latter

	Place       route.Place // of a client's server
	Unconfirmed int         // the bytes that were written, and may not have arrived
}

// Away reports whether the session waits for a link that works.
func (s Status) Away() bool { return !s.AwaySince.IsZero() }

// A Session outlives its links.
type Session interface {
	Status() Status

	// Watch has f called, with no lock held, after each change of AwaySince, Doubtful or Doomed,
	// and for each new Problem. f must return promptly.
	Watch(f func())

	// Hurry says that the server's place can be reached. A session that is away or doubtful
	// dials at once.
	Hurry()
}

// A Handle is embedded in a connection, and leads Of to its session. It adds nothing to
// the connection's public methods.
type Handle struct{ hidden Session }

// NewHandle returns a Handle to s.
func NewHandle(s Session) Handle { return Handle{s} }

func (h *Handle) session() Session { return h.hidden }

// Of returns the session that conn is or wraps. If there is none, it returns one that
// is never away.
func Of(conn net.Conn) Session {
	for {
		switch c := conn.(type) {
		case interface{ session() Session }:
			return c.session()
		case interface{ NetConn() net.Conn }:
			conn = c.NetConn()
		default:
			return none{}
		}
	}
}

type none struct{}

func (none) Status() Status { return Status{} }
func (none) Watch(func())   {}
func (none) Hurry()         {}
