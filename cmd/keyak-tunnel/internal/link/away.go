package link

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/resume"
)

// Protocols returns the versions that an end offers, best first.
func Protocols(cfg *config.Common) []string {
	if cfg.ResumeTimeout == 0 {
		return []string{wire.Protocol}
	}
	return []string{wire.ResumableProtocol, wire.Protocol}
}

// ResumeConfig returns the settings for a link of keyak-tunnel/2. onEvent must pass
// each event to its link's Notify.
func ResumeConfig(cfg *config.Common, onEvent func(*resume.Conn, resume.Event)) *resume.Config {
	return &resume.Config{
		Timeout: cfg.ResumeTimeout, Grace: cfg.ResumeGrace, RekeyInterval: cmp.Or(cfg.RekeyInterval, -1),
		LinkTimeout: cfg.LinkTimeout, OnEvent: onEvent,
		MaxAway: config.MaxLimit, // max_links bounds them
	}
}

// Away reports whether the link waits for a connection that works.
func (l *Link) Away() bool { return l.resumable != nil && l.resumable.Away() }

// AwaySince returns when the link went away, or zero if it is not.
func (l *Link) AwaySince() time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.awaySince
}

// Gone returns a channel that is closed when the link is away, now or next.
func (l *Link) Gone() <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.gone
}

// AwaitBack returns when the link is not away, or it or ctx has ended.
func (l *Link) AwaitBack(ctx context.Context) {
	l.mu.Lock()
	l.updateAway()
	away, back := !l.awaySince.IsZero(), l.back
	l.mu.Unlock()
	if away {
		select {
		case <-back:
		case <-l.Session.Done():
		case <-ctx.Done():
		}
	}
}

// Watch has f told of the link's events from now on.
func (l *Link) Watch(f func(resume.Event)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.watcher = f
	l.updateAway() // an event may have come before there was a Link
}

// Notify takes an event of the link's connection.
func (l *Link) Notify(e resume.Event) {
	l.mu.Lock()
	l.updateAway()
	watcher := l.watcher
	l.mu.Unlock()
	if watcher != nil {
		watcher(e)
	}
}

func (l *Link) updateAway() {
	switch away, wasAway := l.Away(), !l.awaySince.IsZero(); {
	case away && !wasAway:
		l.awaySince = time.Now()
		close(l.gone)
		l.back = make(chan struct{})
	case wasAway && !away:
		l.awayTotal += time.Since(l.awaySince)
		l.awaySince, l.gone = time.Time{}, make(chan struct{})
		close(l.back)
	}
}

// timePresent is the link's age, without the times for which it was away.
func (l *Link) timePresent() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return cmp.Or(l.awaySince, time.Now()).Sub(l.began) - l.awayTotal
}

// AfterFunc is [time.AfterFunc] on a clock that stands still while the link is away.
// stop reports whether it came in time to prevent f.
func (l *Link) AfterFunc(d time.Duration, f func()) (stop func() bool) {
	due := l.timePresent() + d
	var mu sync.Mutex
	var timer *time.Timer // nil once it is stopped or has fired; mu guards it
	mu.Lock()
	defer mu.Unlock()
	timer = time.AfterFunc(d, func() {
		mu.Lock()
		defer mu.Unlock()
		switch left := due - l.timePresent(); {
		case timer == nil:
		case left > 0:
			timer.Reset(max(left, time.Second))
		default:
			timer = nil
			f()
		}
	})
	return func() bool {
		mu.Lock()
		defer mu.Unlock()
		if timer == nil {
			return false
		}
		timer.Stop()
		timer = nil
		return true
	}
}
