package main

import (
	"os"
	"os/signal"
	"syscall"
	"time"
)

const (
	// A terminal's loss and a SIGHUP belong together if they are within
	// hangupWindow of each other. Either may come first.
	hangupWindow = time.Second
	terminalPoll = 200 * time.Millisecond

	// signalFlushLimit is what the log gets when a signal ends the process.
	signalFlushLimit = 250 * time.Millisecond
)

// catchFatal sends to c those of signals that were not ignored when the process
// started, as they are under nohup or in a script's background job. Go's runtime
// keeps that knowledge only for SIGHUP and SIGINT.
func catchFatal(c chan<- os.Signal, signals ...os.Signal) {
	for _, sig := range signals {
		if !signal.Ignored(sig) {
			signal.Notify(c, sig)
		}
	}
}

// serviceSignals tells a server or a client what to do. Each has a channel of its
// own, so that reloads cannot crowd out a stop.
type serviceSignals struct {
	stops   chan os.Signal
	reloads chan os.Signal
	hangup  chan struct{} // closed when the terminal has hung up
}

func catchServiceSignals() serviceSignals {
	s := serviceSignals{make(chan os.Signal, 2), make(chan os.Signal, 1), make(chan struct{})}
	ignoreOutputSignals()
	catchFatal(s.stops, os.Interrupt, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) && terminalState() == terminalPresent {
		sighups := make(chan os.Signal, 1)
		signal.Notify(sighups, syscall.SIGHUP)
		go func() {
			if awaitHangup(sighups, func() bool { return terminalState() == terminalAbsent }) {
				close(s.hangup)
			}
		}()
	}
	signal.Notify(s.reloads, syscall.SIGHUP) // also under nohup, since a reload ends nothing
	return s
}

// forwardStop passes on the first reason to stop, and exits at the next signal.
func (s serviceSignals) forwardStop(stop chan<- os.Signal) {
	select {
	case sig := <-s.stops:
		stop <- sig
	case <-s.hangup:
		stop <- syscall.SIGHUP
	}
	exitBy(<-s.stops)
}

// awaitHangup waits for the loss of the terminal, and reports whether a SIGHUP came
// with it. None does for a job that is meant to outlive it, as after disown.
func awaitHangup(sighups <-chan os.Signal, terminalLost func() bool) bool {
	poll := time.NewTicker(terminalPoll)
	var lastSighup time.Time
	for !terminalLost() {
		select {
		case <-sighups:
			lastSighup = time.Now()
		case <-poll.C:
		}
	}
	poll.Stop()
	if !lastSighup.IsZero() && time.Since(lastSighup) <= hangupWindow {
		return true
	}
	select {
	case <-sighups:
		return true
	case <-time.After(hangupWindow):
		return false
	}
}

// A terminal is what is known of the process's controlling terminal.
type terminal uint8

const (
	terminalUnknown terminal = iota // as when descriptors have run out
	terminalPresent
	terminalAbsent
)

// exitBy needs no tidying up to reset the applications' sockets: the kernel does.
func exitBy(sig os.Signal) {
	number, _ := sig.(syscall.Signal)
	stderr.Flush(signalFlushLimit)
	os.Exit(exitSignal + int(number))
}
