package main

import (
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
)

// settings are those of a server or a client.
type settings interface {
	Shared() *config.Common
	CheckListeners() error
}

// startGrace is how long a stop waits for a start that is under way.
const startGrace = time.Second

// A service is a server or a client that is running.
type service[C settings] interface {
	Reload(C) error
	ReloadFailed(error)
	Shutdown()
}

// runService starts a service and obeys signals until it has stopped. Loading
// settings and starting can wait on a pipe, a disk or a resolver, so neither
// happens where a stop is awaited.
func runService[C settings, S service[C]](load func() (C, error), start func(C, node.Env) (S, error)) error {
	signals := catchServiceSignals()
	var s S
	var log logger
	started := make(chan error, 1)
	go func() {
		cfg, err := load()
		if err == nil {
			err = cfg.CheckListeners()
		}
		if err != nil {
			started <- usageError{err}
			return
		}
		log = newLogger(cfg.Shared())
		s, err = start(cfg, node.Env{Log: log.Logger, Version: version(), DroppedLogLines: stderr.Dropped})
		started <- err
	}()
	stop := make(chan os.Signal, 1)
	go signals.forwardStop(stop)
	var sig os.Signal
	var err error
	select {
	case err = <-started:
	case sig = <-stop:
		select {
		case err = <-started:
			stop <- sig
		case <-time.After(startGrace):
			exitBy(sig)
		}
	}
	if err != nil {
		return err
	}

	systemd := newNotifier(log.Logger)
	systemd.notify(daemon.SdNotifyReady)
	go func() {
		for range signals.reloads {
			systemd.notify(daemon.SdNotifyReloading + "\n" + daemon.SdNotifyMonotonicUsec())
			reload(s, load, log)
			systemd.notify(daemon.SdNotifyReady)
		}
	}()

	sig = <-stop
	systemd.notify(daemon.SdNotifyStopping)
	log.Info("draining; a second signal stops at once", zap.Stringer("signal", sig))
	s.Shutdown()
	log.Info("stopped")
	systemd.flush()
	return nil
}

func reload[C settings](s service[C], load func() (C, error), log logger) {
	cfg, err := load()
	if err == nil {
		err = s.Reload(cfg)
	}
	if err != nil {
		s.ReloadFailed(err)
		return
	}
	log.adopt(cfg.Shared())
}
