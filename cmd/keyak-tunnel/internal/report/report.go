// Package report is what a server or a client tells of itself: its log lines, its
// metrics and its status.
package report

import (
	"time"

	"go.uber.org/zap"
)

// A Reporter logs and counts for one server or client.
type Reporter struct {
	Log     *zap.Logger
	Metrics *Metrics
	Version string // told to the other end too

	began     time.Time
	open      openList
	expiries  expiryCollector
	unapplied []string // see TakeUnapplied; reloads do not overlap

	rekeyFailures, flowFailures, refusedVisitors *Throttle
}

// New returns a reporter that has counted nothing yet.
func New(log *zap.Logger, version string) *Reporter {
	r := &Reporter{
		Log: log, Version: version, began: time.Now(),
		rekeyFailures: NewThrottle(), flowFailures: NewThrottle(), refusedVisitors: NewThrottle(),
	}
	r.Metrics = newMetrics(version, r.open.meter)
	r.Metrics.registry.MustRegister(&r.expiries)
	return r
}
