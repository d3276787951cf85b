package pki

import (
	"crypto/x509"
	"maps"
	"slices"
	"time"
)

type watcher struct {
	peer *Peer
	cut  func(error)
}

// Revoked returns an [*Error] if the files of p's authority now revoke it, or no longer
// have a root for it. p may be nil.
func (p *Peer) Revoked() error {
	if p == nil || p.authority.get != nil {
		return nil
	}
	t, _ := p.authority.current()
	return p.revokedIn(t)
}

func (p *Peer) revokedIn(t *trust) error {
	if t.version <= p.version {
		return nil
	}
	paths := [][]*x509.Certificate{p.path}
	if root := p.path[len(p.path)-1]; t.roots[string(root.Raw)] == nil {
		// Another may have taken its place, as when it is renewed with the same key.
		// An expiry is no revocation, so the time goes no further than p's end.
		var refusal *Error
		at := slices.MinFunc([]time.Time{time.Now(), p.End}, time.Time.Compare)
		if paths, refusal = t.paths(p.sent, p.role, at); refusal != nil {
			return refuse(UnknownAuthority, nil, "its root %s is no longer trusted", describe(root))
		}
	}
	if _, refusal := t.best(paths); refusal != nil {
		return refusal
	}
	return nil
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
