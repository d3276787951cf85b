package main

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
)

// settings are those of a server or a client.
type settings interface{ Shared() *config.Common }

// A service is a server or a client that is running.
type service[C settings] interface {
	Reload(C) error
	ReloadFailed(error)
	Shutdown()
}

// runService starts a service and obeys signals until it has stopped.
func runService[C settings, S service[C]](load func() (C, error), start func(C, node.Env) (S, error)) error {
	// Two channels, so that reloads cannot crowd out a stop.
	stops, reloads := make(chan os.Signal, 2), make(chan os.Signal, 1)
	signal.Notify(stops, os.Interrupt, syscall.SIGTERM)
	signal.Notify(reloads, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE) // losing the log's reader is no reason to cut connections

	cfg, err := load()
	if err != nil {
		return usageError{err}
	}
	log := newLogger(cfg.Shared())
	s, err := start(cfg, node.Env{Log: log.Logger, Version: version()})
	if err != nil {
		return err
	}
	notify := func(state string) {
		if _, err := daemon.SdNotify(false, state); err != nil {
			log.Warn("cannot notify systemd", zap.Error(err))
		}
	}

	for {
		notify(daemon.SdNotifyReady)
		select {
		case <-reloads:
			notify(daemon.SdNotifyReloading + "\n" + daemon.SdNotifyMonotonicUsec())
			if cfg, err = load(); err == nil {
				err = s.Reload(cfg)
			}
			if err != nil {
				s.ReloadFailed(err)
			} else {
				log.adopt(cfg.Shared())
			}
		case sig := <-stops:
			notify(daemon.SdNotifyStopping)
			log.Info("draining; a second signal stops at once", zap.Stringer("signal", sig))
			go func() { exitBy(<-stops) }()
			s.Shutdown()
			log.Info("stopped")
			return nil
		}
	}
}

// exitBy needs no tidying up to reset the applications' sockets: the kernel does.
func exitBy(sig os.Signal) {
	number, _ := sig.(syscall.Signal)
	os.Exit(exitSignal + int(number))
}
