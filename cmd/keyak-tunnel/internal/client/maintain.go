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
func (k *keeper) maintainLink() {
	var pause timing.Backoff
	var lastFailure string
	for {
		d, failure := k.dialler.dialAny(k.life.Serving, true)
		switch {
		case failure == nil:
			k.adopt(d)
			k.awaitNoLinks()
			pause, lastFailure = timing.Backoff{}, ""
		case k.life.Serving.Err() == nil:
			k.change(func() { k.failure = failure })
			for _, err := range failure.causes {
				k.reporter.Metrics.LinkFailures.WithLabelValues(link.Reason(err)).Inc()
			}
			// An outage costs a line a minute, unless its cause changes.
			if text := failure.Error() + time.Now().Truncate(time.Minute).String(); text != lastFailure {
				lastFailure = text
				k.failures.Log(k.reporter.Log, zap.WarnLevel, "no link; retrying", zap.Error(failure))
			}
		}
		select {
		case <-time.After(pause.Next()):
		case <-k.reloads:
		case <-k.life.Serving.Done():
			return
		}
	}
}

// awaitNoLinks returns when no link is active, as it is when the client stops.
func (k *keeper) awaitNoLinks() {
	for active, changed := k.activeLinks(); len(active) > 0; active, changed = k.activeLinks() {
		<-changed
	}
}

// maintainMoreLinks adds to the first link, or takes away, until there are as many
// as the setting asks for. It adds none while one is away: at the server's limit, a
// new link would displace that one.
func (k *keeper) maintainMoreLinks() {
	var pause timing.Backoff
	var lastFailure string
	for k.life.Serving.Err() == nil {
		active, changed := k.activeLinks()
		cfg := k.dialler.config()
		switch missing := max(cfg.Links, 1) - len(active); {
		case missing < 0:
			active[len(active)-1].retire()
		case missing == 0 || len(active) == 0 || slices.ContainsFunc(active, (*clientLink).away):
			select {
			case <-changed:
			case <-k.life.Serving.Done():
			}
		default:
			err := k.addLinks(active[0].server, missing)
			wait := pause.Next()
			switch {
			case err == nil:
				pause, lastFailure = timing.Backoff{}, ""
			case link.Reason(err) == link.ReasonLimit:
				wait = grantedPause
			}
			if err != nil && err.Error() != lastFailure && k.life.Serving.Err() == nil {
				lastFailure = err.Error()
				k.failures.Log(k.reporter.Log, zap.InfoLevel, "going on with fewer links", zap.Int("wanted", cfg.Links), zap.Error(err))
			}
			select {
			case <-time.After(wait):
			case <-active[0].retired.Done():
			}
		}
	}
}

// addLinks makes n links to server at once, and returns one of their errors.
func (k *keeper) addLinks(server endpoint.LinkAddr, n int) error {
	errs := make([]error, n)
	var dials sync.WaitGroup
	for i := range errs {
		dials.Go(func() {
			var d *clientLink
			if d, errs[i] = k.dialler.dialServer(k.life.Serving, server, true); d != nil {
				k.adopt(d)
			}
		})
	}
	dials.Wait()
	return cmp.Or(errs...)
}
