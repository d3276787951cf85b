package main

import (
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"
)

const (
	maxPendingStates = 8
	notifyFlushLimit = time.Second
)

// A notifier tells systemd of each state, in order. It does so from a goroutine,
// because a send waits for as long as systemd's socket is full.
type notifier struct {
	mu       sync.Mutex // held to send on states
	states   chan string
	stopping bool
	done     chan struct{}
}

func newNotifier(log *zap.Logger) *notifier {
	n := &notifier{states: make(chan string, maxPendingStates), done: make(chan struct{})}
	go func() {
		defer close(n.done)
		for state := range n.states {
			if _, err := daemon.SdNotify(false, state); err != nil {
				log.Warn("cannot notify systemd", zap.Error(err))
			}
		}
	}()
	return n
}

// notify queues state, if need be in place of the oldest. Nothing follows
// [daemon.SdNotifyStopping].
func (n *notifier) notify(state string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.stopping {
		return
	}
	if len(n.states) == maxPendingStates {
		select {
		case <-n.states:
		default:
		}
	}
	n.states <- state
	if n.stopping = state == daemon.SdNotifyStopping; n.stopping {
		close(n.states)
	}
}

// flush gives the last state a moment to be sent.
func (n *notifier) flush() {
	select {
	case <-n.done:
	case <-time.After(notifyFlushLimit):
	}
}
