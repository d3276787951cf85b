package config

import (
	"crypto/sha256"
	"maps"
	"os"
	"time"
)

const (
	// WatchInterval is how often [Watcher.Due] is meant to be called.
	WatchInterval = 500 * time.Millisecond

	// settleTime is how long files must stay as they are before they are trusted
	// to be whole. Half a file can be valid, and would remove the peers of the
	// other half, so this is as long as the promise of five seconds allows.
	settleTime = 3 * time.Second
)

// A snapshot holds the state of some files, by path.
type snapshot map[string]fileState

type fileState struct {
	limit  int // the size beyond which it counts as unreadable
	digest digest
}

// A digest is the hash of a file's content. It is zero for a file that cannot be
// read, or that is not a regular file.
type digest [sha256.Size]byte

func (c fileContent) digest(err error) digest {
	if err != nil || c.info == nil || !c.info.Mode().IsRegular() {
		return digest{}
	}
	return sha256.Sum256(c.data)
}

// again returns what the same paths hold now. It opens no pipe, whose data
// belongs to a load.
func (s snapshot) again() snapshot {
	now := make(snapshot, len(s))
	for path, before := range s {
		state := fileState{limit: before.limit}
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
			content, err := readFile(path, state.limit, openAtOnce)
			state.digest = content.digest(err)
			clear(content.data)
		}
		now[path] = state
	}
	return now
}

// A Watcher tells when the files of a load have changed. It polls their content by
// path, which sees through renames, swapped links and network file systems alike,
// and depends on no timestamp. Its methods must not overlap each other or a load.
type Watcher struct {
	files  *Files
	judged snapshot  // what the latest load that counted had read
	seen   snapshot  // at the latest poll
	since  time.Time // when seen last changed
}

// NewWatcher watches what the latest load through files has read.
func NewWatcher(files *Files) *Watcher {
	w := &Watcher{files: files}
	w.Loaded()
	return w
}

// Loaded notes that the latest load was put in force or was reported as broken.
// Either way, the same content is not due again.
func (w *Watcher) Loaded() { w.judged, w.seen = w.files.latest, w.files.latest }

// Due reports whether the files have changed, and have since been left alone.
func (w *Watcher) Due() bool {
	if now := w.judged.again(); !maps.Equal(now, w.seen) {
		w.seen, w.since = now, time.Now()
	}
	return !maps.Equal(w.seen, w.judged) && time.Since(w.since) >= settleTime
}

// Overtaken reports whether the latest load read something else than Due had seen.
// A writer has then begun in between, and the load must not count.
func (w *Watcher) Overtaken() bool {
	for path, read := range w.files.latest {
		if seen, ok := w.seen[path]; ok && seen != read {
			w.since = time.Now()
			return true
		}
	}
	return false
}
