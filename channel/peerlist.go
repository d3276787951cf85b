package channel

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"github.com/keyaknet/keyaknet/internal/pki"
)

var (
	errNotListed = errors.New("it is not in the peer list; if it should be, add it there")
	errRemoved   = errors.New("it has been removed from the peer list")
)

// removed words an error of check, which may be nil, for a key that the list had accepted.
func removed(key PublicKey, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, errNotListed):
		err = errRemoved
	}
	return &UntrustedPeerError{Key: key, Err: err}
}

// A PeerList is a set of named keys that can change while a [Config] uses it. When
// a key leaves the list, the connections that the list let in with it are cut, and
// their calls return an [*UntrustedPeerError]. The same goes for a key that is given a name
// outside their Config.PeerNames.
//
// The zero value is an empty list. Its methods may be called concurrently.
type PeerList struct {
	path      string
	reloading sync.Mutex // keeps an older reading of the file from replacing a newer

	mu    sync.Mutex // guards the rest; taken after a Conn's
	names map[PublicKey]string
	conns map[PublicKey]map[*Conn][]string // those that have not ended, with their PeerNames
}

// LoadPeerList reads a file with one peer on a line: a public key, and then its
// name, which may have spaces or be left out. A # at the start of a line or after
// a space begins a comment. The file's encoding and line ends do not matter. It
// is refused if it has more than 64 MiB. It may be a pipe, whose writer has 3 seconds
// to open it.
func LoadPeerList(path string) (*PeerList, error) {
	names, err := readPeerFile(path)
	if err != nil {
		return nil, err
	}
	if path, err = filepath.Abs(path); err != nil {
		return nil, err
	}
	return &PeerList{path: path, names: names}, nil
}

// Reload makes the list what its file now says, whatever Add and Remove have done.
// After an error the list is unchanged.
func (l *PeerList) Reload() error {
	if l.path == "" {
		return errors.New("keyaknet: this peer list has no file to reload; get one from LoadPeerList")
	}
	l.reloading.Lock()
	defer l.reloading.Unlock()
	// A pipe that has been read would now seem to list nobody.
	if info, err := os.Stat(l.path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s cannot be read again; keep the peers in a regular file", l.path)
	}
	names, err := readPeerFile(l.path)
	if err == nil {
		l.change(func() { l.names = names })
	}
	return err
}

// Name returns the name of key, and whether key is in the list.
func (l *PeerList) Name(key PublicKey) (name string, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	name, ok = l.names[key]
	return name, ok
}

// Add puts key in the list, or renames it. It does not write the file.
func (l *PeerList) Add(key PublicKey, name string) {
	l.mu.Lock()
	if l.names == nil {
		l.names = make(map[PublicKey]string)
	}
	l.names[key] = name
	cuts := l.appendCuts(nil, key)
	l.mu.Unlock()
	for _, cut := range cuts {
		cut()
	}
}

// Remove takes key off the list. It does not write the file.
func (l *PeerList) Remove(key PublicKey) { l.change(func() { delete(l.names, key) }) }

// change calls edit under the lock, and fails the connections that the list no longer
// accepts.
func (l *PeerList) change(edit func()) {
	l.mu.Lock()
	edit()
	var cuts []func()
	for key := range l.conns {
		cuts = l.appendCuts(cuts, key)
	}
	l.mu.Unlock()
	for _, cut := range cuts {
		cut()
	}
}

// appendCuts adds a function for each connection of key that must now fail. l.mu is held, and
// must be released before they are called.
func (l *PeerList) appendCuts(cuts []func(), key PublicKey) []func() {
	for c, patterns := range l.conns[key] {
		if _, err := l.checkLocked(key, patterns); err != nil {
			cuts = append(cuts, func() { c.fail(removed(key, err)) })
		}
	}
	return cuts
}

// check returns nil if the list has key, and under one of patterns if there are any.
func (l *PeerList) check(key PublicKey, patterns []string) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, err := l.checkLocked(key, patterns)
	return err
}

// checkLocked also returns the name of key. l.mu is held.
func (l *PeerList) checkLocked(key PublicKey, patterns []string) (name string, err error) {
	name, ok := l.names[key]
	switch {
	case !ok:
		return "", errNotListed
	case len(patterns) > 0 && !pki.Allows(patterns, name):
		return "", fmt.Errorf("in the peer list, %v", pki.Unwanted(patterns, []string{name})) //nolint:errorlint // it is no certificate's fault
	}
	return name, nil
}

// track is check, and remembers c until forget if that succeeds.
func (l *PeerList) track(key PublicKey, patterns []string, c *Conn) (name string, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if name, err = l.checkLocked(key, patterns); err != nil {
		return "", removed(key, err)
	}
	if l.conns == nil {
		l.conns = make(map[PublicKey]map[*Conn][]string)
	}
	if l.conns[key] == nil {
		l.conns[key] = make(map[*Conn][]string)
	}
	l.conns[key][c] = patterns
	return name, nil
}

func (l *PeerList) forget(key PublicKey, c *Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if delete(l.conns[key], c); len(l.conns[key]) == 0 {
		delete(l.conns, key)
	}
}
