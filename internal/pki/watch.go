package pki

import (
	"maps"
	"slices"
	"time"
)

type watcher struct {
	peer *Peer
	cut  func(error)
}

// Revoked returns an [*Error] if the files of p's authority now revoke it, or have dropped
// its root. p may be nil.
func (p *Peer) Revoked() error {
	if p == nil || p.authority.get != nil {
		return nil
	}
	t, _ := p.authority.current()
	return p.revokedIn(t)
}

func (p *Peer) revokedIn(t *trust) error {
	if t.version == p.version {
		return nil
	}
	var err error
	for _, path := range p.paths {
		refusal := t.judge(path)
		if refusal == nil {
			return nil
		}
		err = refusal
	}
	return err
}

// Watch calls cut, with no lock held, if p is revoked before stop is called. Call Revoked after
// it, for a revocation that came first. p may be nil.
func (p *Peer) Watch(cut func(error)) (stop func()) {
	if p == nil || p.authority.get != nil {
		return func() {}
	}
	a, w := p.authority, &watcher{p, cut}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.watchers == nil {
		a.watchers, a.timer = make(map[*watcher]struct{}), time.AfterFunc(lookEvery, a.sweep)
	}
	a.watchers[w] = struct{}{}
	return func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		if delete(a.watchers, w); len(a.watchers) == 0 {
			a.watchers = nil
			a.timer.Stop()
		}
	}
}

// Adopt has a follow the files of other in place of its own, and holds the peers that it has
// accepted to those. Both must be from files. It does not wait for the cuts.
func (a *Authority) Adopt(other *Authority) {
	files := other.followed()
	a.reading.Lock()
	a.files = files
	a.reading.Unlock()

	a.mu.Lock()
	defer a.mu.Unlock()
	if a.watchers != nil {
		a.timer.Reset(0)
	}
}

// sweep looks at the files, and holds the watchers to them if they have changed.
func (a *Authority) sweep() {
	t, _ := a.current()
	var watchers []*watcher
	a.mu.Lock()
	if t.version > a.swept {
		a.swept, watchers = t.version, slices.Collect(maps.Keys(a.watchers))
	}
	if a.watchers != nil {
		a.timer.Reset(lookEvery)
	}
	a.mu.Unlock()
	for _, w := range watchers {
		if err := w.peer.revokedIn(t); err != nil {
			w.cut(err)
		}
	}
}
