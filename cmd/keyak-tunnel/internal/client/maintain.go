package client

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/internal/timing"
)

// grantedPause is the time between asking a server for more links than it grants.
const grantedPause = time.Minute

// maintainLink makes a link whenever there is no active one.
func (c *Client) maintainLink() {
	var pause timing.Backoff
	var lastFailure string
	for {
		d, failure := c.dialler.dialAny(c.Serving, true)
		switch {
		case failure == nil:
			c.adopt(d)
			c.awaitNoLinks()
			pause, lastFailure = timing.Backoff{}, ""
		case c.Serving.Err() == nil:
			c.changeLinks(func() { c.failure = failure })
			for _, err := range failure.causes {
				c.Metrics.LinkFailures.WithLabelValues(link.Reason(err)).Inc()
			}
			// An outage costs a line a minute, unless its cause changes.
			if text := failure.Error() + time.Now().Truncate(time.Minute).String(); text != lastFailure {
				lastFailure = text
				c.failures.Log(c.Log, zap.WarnLevel, "no link; retrying", zap.Error(failure))
			}
		}
		select {
		case <-time.After(pause.Next()):
		case <-c.reloads:
		case <-c.Serving.Done():
			return
		}
	}
}

// awaitNoLinks returns when no link is active, as it is when the client stops.
func (c *Client) awaitNoLinks() {
	for active, changed := c.activeLinks(); len(active) > 0; active, changed = c.activeLinks() {
		<-changed
	}
}

// maintainMoreLinks adds to the first link, or takes away, until there are as many
// as the setting asks for. It adds none while one is away: at the server's limit, a
// new link would displace that one.
func (c *Client) maintainMoreLinks() {
	var pause timing.Backoff
	var lastFailure string
	for c.Serving.Err() == nil {
		active, changed := c.activeLinks()
		cfg := c.cfg.Load()
		switch missing := max(cfg.Links, 1) - len(active); {
		case missing < 0:
			active[len(active)-1].retire()
		case missing == 0 || len(active) == 0 || slices.ContainsFunc(active, (*clientLink).Away):
			select {
			case <-changed:
			case <-c.Serving.Done():
			}
		default:
			err := c.addLinks(active[0].server, missing)
			wait := pause.Next()
			switch {
			case err == nil:
				pause, lastFailure = timing.Backoff{}, ""
			case link.Reason(err) == link.ReasonLimit:
				wait = grantedPause
			}
			if err != nil && err.Error() != lastFailure && c.Serving.Err() == nil {
				lastFailure = err.Error()
				c.failures.Log(c.Log, zap.InfoLevel, "going on with fewer links", zap.Int("wanted", cfg.Links), zap.Error(err))
			}
			select {
			case <-time.After(wait):
			case <-active[0].retired.Done():
			}
		}
	}
}

// addLinks makes n links to server at once, and returns one of their errors.
func (c *Client) addLinks(server endpoint.LinkAddr, n int) error {
	errs := make([]error, n)
	var dials sync.WaitGroup
	for i := range errs {
		dials.Go(func() {
			var d *dialled
			if d, errs[i] = c.dialler.dialServer(c.Serving, server, true); d != nil {
				c.adopt(d)
			}
		})
	}
	dials.Wait()
	return cmp.Or(errs...)
}
