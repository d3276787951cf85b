package main

import (
	"fmt"
	"net"
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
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
	Status() *control.Status
	Drop(peer string) (links int, err error)
	Shutdown()
}

// runService starts a service and obeys signals until it has stopped. Loading
// settings and starting can wait on a pipe, a disk or a resolver, so neither
// happens where a stop is awaited.
func runService[C settings, S service[C]](files *config.Files, load func() (C, error), start func(C, socket.Network, *report.Reporter) (S, error)) error {
	signals := catchServiceSignals()
	tuneGC()
	var cfg C
	var s S
	var log logger
	var reporter *report.Reporter
	var controlSocket net.Listener
	started := make(chan error, 1)
	go func() {
		var err error
		if cfg, err = load(); err == nil {
			err = cfg.CheckListeners()
		}
		if err != nil {
			started <- usageError{err}
			return
		}
		log = newLogger(cfg.Shared())
		reporter = report.New(log.Logger, version())
		reporter.Metrics.CountDroppedLogLines(stderr.Dropped)
		if controlSocket, err = listenForControl(cfg.Shared().Control); err == nil {
			s, err = start(cfg, socket.System{}, reporter)
		}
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
	if controlSocket != nil {
		defer controlSocket.Close()
	}
	if err != nil {
		return err
	}

	systemd := newNotifier(log.Logger)
	r := &reloader[C]{
		service: s, load: load, log: log, reporter: reporter, systemd: systemd,
		watcher: config.NewWatcher(files), requests: make(chan chan<- reloadResult),
	}
	if controlSocket != nil { // it answers during the drain too
		stopControl := control.Serve(controlSocket, r, log.Logger)
		defer stopControl()
		log.Info("control listening", zap.Stringer("address", cfg.Shared().Control))
	}
	systemd.notify(daemon.SdNotifyReady)
	go r.run(cfg, signals.reloads)

	sig = <-stop
	systemd.notify(daemon.SdNotifyStopping)
	log.Info("draining; a second signal stops at once", zap.Stringer("signal", sig))
	s.Shutdown()
	log.Info("stopped")
	systemd.flush()
	return nil
}

// listenForControl returns nil if addr is zero.
func listenForControl(addr endpoint.Addr) (net.Listener, error) {
	if addr == (endpoint.Addr{}) {
		return nil, nil
	}
	ln, err := socket.System{}.Listen(addr, socket.Plain)
	if err != nil {
		return nil, fmt.Errorf("control socket: %w", err)
	}
	return ln, nil
}
