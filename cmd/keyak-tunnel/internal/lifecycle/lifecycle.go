// Package lifecycle stops a server or a client in two steps. It first takes no more
// connections, and cuts those that are still open when drain_timeout is up.
package lifecycle

import (
	"context"
	"errors"
	"sync"
	"time"
)

// The causes with which the stages end.
var (
	ErrStopping   = errors.New("shutting down")
	ErrDrainLimit = errors.New("still open at the end of drain_timeout")
)

// Stages says how far a server or client is on its way to a stop.
type Stages struct {
	// These end in this order. Connections are cut before their links, so that
	// they report the real cause.
	Serving context.Context // new links and connections are taken
	Alive   context.Context // open connections go on
	Linked  context.Context // links stay up

	work                                  sync.WaitGroup
	stopServing, cutConnections, cutLinks context.CancelCauseFunc
}

// New returns stages of which none has ended.
func New() *Stages {
	s := new(Stages)
	s.Linked, s.cutLinks = context.WithCancelCause(context.Background())
	s.Alive, s.cutConnections = context.WithCancelCause(context.Background())
	s.Serving, s.stopServing = context.WithCancelCause(s.Alive)
	return s
}

// Go runs f in a goroutine that Drain waits for.
func (s *Stages) Go(f func()) { s.work.Go(f) }

// StopServing ends Serving.
func (s *Stages) StopServing() { s.stopServing(ErrStopping) }

// Cut ends all connections and then all links, at once.
func (s *Stages) Cut(cause error) {
	s.cutConnections(cause)
	s.cutLinks(cause)
}

// Drain waits for the work to end, and cuts it after limit.
func (s *Stages) Drain(limit time.Duration) {
	timer := time.AfterFunc(limit, func() { s.Cut(ErrDrainLimit) })
	s.work.Wait()
	timer.Stop()
	s.Cut(ErrStopping)
}
