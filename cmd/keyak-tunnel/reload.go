package main

import (
	"os"
	"sync/atomic"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
)

// A reloader reloads a service for a signal, for the control socket, and for a
// change to its files. One goroutine does it all, since loads must not overlap.
type reloader[C settings] struct {
	service[C]
	load     func() (C, error)
	log      logger
	reporter *report.Reporter
	systemd  *notifier
	watcher  *config.Watcher
	polls    *time.Ticker // stopped unless the settings say watch

	requests chan chan<- reloadResult
	failure  atomic.Pointer[error] // of the latest reload
}

type reloadResult struct {
	warnings []string
	err      error
}

// run never returns: the process exits once the service has stopped.
func (r *reloader[C]) run(started C, signals <-chan os.Signal) {
	r.polls = time.NewTicker(config.WatchInterval)
	r.setWatch(started)
	for {
		select {
		case <-signals:
			r.apply(r.load())
		case result := <-r.requests:
			result <- r.apply(r.load())
		case <-r.polls.C:
			if !r.watcher.Due() {
				continue
			}
			if cfg, err := r.load(); !r.watcher.Overtaken() {
				r.log.Info("a watched file has changed")
				r.apply(cfg, err)
			}
		}
	}
}

func (r *reloader[C]) setWatch(cfg C) {
	if cfg.Shared().Watch {
		r.polls.Reset(config.WatchInterval)
	} else {
		r.polls.Stop()
	}
}

// apply puts the outcome of a load in force, or reports why it cannot.
func (r *reloader[C]) apply(cfg C, err error) reloadResult {
	r.systemd.notify(daemon.SdNotifyReloading + "\n" + daemon.SdNotifyMonotonicUsec())
	defer r.systemd.notify(daemon.SdNotifyReady)
	r.watcher.Loaded()
	if err != nil {
		err = control.InputError{Err: err}
	} else {
		err = r.service.Reload(cfg)
	}
	if err != nil {
		r.failure.Store(&err)
		r.reporter.ReloadFailed(err)
		return reloadResult{err: err}
	}
	r.failure.Store(nil)
	r.log.adopt(cfg.Shared())
	r.setWatch(cfg)
	var warnings []string
	for _, key := range r.reporter.TakeUnapplied() {
		warnings = append(warnings, key+" has changed, which needs a restart")
	}
	return reloadResult{warnings: append(warnings, cfg.Shared().Warnings...)}
}

// Reload implements [control.Process].
func (r *reloader[C]) Reload() (warnings []string, err error) {
	done := make(chan reloadResult, 1)
	r.requests <- done
	result := <-done
	return result.warnings, result.err
}

// Status implements [control.Process].
func (r *reloader[C]) Status() *control.Status {
	status := r.service.Status()
	if err := r.failure.Load(); err != nil {
		status.ReloadError = (*err).Error()
	}
	return status
}
