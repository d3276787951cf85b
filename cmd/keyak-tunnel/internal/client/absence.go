package client

import (
	"fmt"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
)

// absenceReminder is the time after which the same kind of failure is logged again.
const absenceReminder = time.Minute

// An absence holds what keeps a link away. Without it, a certificate that has expired
// or a proxy that refuses would go unmentioned until resume_timeout.
type absence struct {
	mu       sync.Mutex // guards the rest
	err      error      // of the latest attempt; nil until one has failed
	report   func(error)
	reported time.Time
}

// reportAbsences has the failed attempts of l logged.
func (k *keeper) reportAbsences(l *clientLink) {
	l.absence.mu.Lock()
	defer l.absence.mu.Unlock()
	l.absence.report = func(err error) {
		k.failures.Log(k.reporter.Log, zap.WarnLevel, "link still away; retrying", zap.Stringer("peer", l.server), zap.Error(err))
	}
}

// failed notes an attempt. It reports the first, and then one of another kind or a reminder.
func (a *absence) failed(err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	news := a.err == nil || link.Reason(err) != link.Reason(a.err) || time.Since(a.reported) >= absenceReminder
	a.err = err
	if news && a.report != nil {
		a.reported = time.Now()
		a.report(err)
	}
}

// end notes that the link is back.
func (a *absence) end() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.err = nil
}

// explain adds the latest failure, if there is one, to problem.
func (a *absence) explain(problem error) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.err == nil {
		return problem
	}
	return fmt.Errorf("%w: %w", problem, a.err)
}
