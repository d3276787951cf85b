package client

import (
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/internal/pool"
	"github.com/keyaknet/keyaknet/internal/resumable"
)

const (
	// reminder is the time after which the same failure is logged again.
	reminder = time.Minute

	// grantedPause is the time between asking a server for more links than it grants.
	grantedPause = time.Minute
)

// A failureLog reports the attempts that gave no link, and brought none back.
type failureLog struct {
	reporter *report.Reporter
	config   func() *config.Client
	throttle *report.Throttle

	// The pool reports one attempt at a time, so these need no lock.
	noLink     lastLine
	fewerLinks string
}

func newFailureLog(reporter *report.Reporter, config func() *config.Client) *failureLog {
	return &failureLog{reporter: reporter, config: config, throttle: report.NewThrottle()}
}

// A lastLine keeps an outage to a line a minute, unless its cause changes.
type lastLine struct {
	cause string
	at    time.Time
}

// isNews reports whether to log cause, for an outage that began at since.
func (l *lastLine) isNews(cause string, since time.Time) bool {
	if cause == l.cause && !l.at.Before(since) && time.Since(l.at) < reminder {
		return false
	}
	*l = lastLine{cause, time.Now()}
	return true
}

// attemptFailed is the pool's Failed.
func (log *failureLog) attemptFailed(f pool.Failure) (leastPause time.Duration) {
	switch failure, ok := errors.AsType[*LinkError](f.Err); {
	case f.Addition:
		if log.config().Links == 0 {
			log.reporter.Log.Debug("going on without a spare link", zap.Error(f.Err))
		} else if f.InARow == 1 || f.Err.Error() != log.fewerLinks {
			log.fewerLinks = f.Err.Error()
			log.throttle.Log(log.reporter.Log, zap.InfoLevel, "going on with fewer links", zap.Int("wanted", log.config().Links), zap.Error(f.Err))
		}
		if link.Reason(f.Err) == link.ReasonLimit {
			return grantedPause
		}
	case ok && !f.Away: // else stillAway tells of the outage
		for _, err := range failure.causes {
			log.reporter.Metrics.LinkFailures.WithLabelValues(link.Reason(err)).Inc()
		}
		if f.InARow == 1 {
			log.noLink = lastLine{}
		}
		if log.noLink.isNews(failure.Error(), time.Time{}) {
			log.throttle.Log(log.reporter.Log, zap.WarnLevel, "no link; retrying", zap.Error(failure))
		}
	}
	return 0
}

// stillAway is the pool's StillAway. Without it, a certificate that has expired or a proxy
// that refuses would go unmentioned until resume_timeout.
func (log *failureLog) stillAway(l *clientLink, status resumable.Status) {
	kind := link.Reason(status.Problem)
	if status.Stalled {
		kind = "stalled"
	}
	if l.lastAbsence.isNews(kind, status.AwaySince) {
		log.throttle.Log(log.reporter.Log, zap.WarnLevel, "link still away; retrying", zap.Stringer("peer", l.server), zap.Error(status.Problem))
	}
}
