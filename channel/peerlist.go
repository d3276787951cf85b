package channel

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/keyaknet/keyaknet/internal/rawsock"
)

var (
	errNotListed = errors.New("it is not in the peer list; if it should be, add it there")
	errRemoved   = errors.New("it has been removed from the peer list")
)

func removed(key PublicKey) error { return &UntrustedPeerError{Key: key, Err: errRemoved} }

// A PeerList is a set of named keys that can change while a [Config] uses it. When
// a key leaves the list, the connections that the list let in with it are cut, and
// their calls return an [*UntrustedPeerError].
//
// The zero value is an empty list. Its methods may be called concurrently.
type PeerList struct {
	path      string
	reloading sync.Mutex // keeps an older reading of the file from replacing a newer

	mu    sync.Mutex // guards the rest; taken after a Conn's
	names map[PublicKey]string
	conns map[PublicKey]map[*Conn]struct{} // those that have not ended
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
	defer l.mu.Unlock()
	if l.names == nil {
		l.names = make(map[PublicKey]string)
	}
	l.names[key] = name
}

// Remove takes key off the list. It does not write the file.
func (l *PeerList) Remove(key PublicKey) { l.change(func() { delete(l.names, key) }) }

// change calls edit under the lock, and fails the connections of the keys that it
// has removed.
func (l *PeerList) change(edit func()) {
	l.mu.Lock()
	edit()
	var unlisted []*Conn
	for key, conns := range l.conns {
		if _, ok := l.names[key]; !ok {
			unlisted = slices.AppendSeq(unlisted, maps.Keys(conns))
		}
	}
	l.mu.Unlock()
	for _, c := range unlisted {
		c.fail(removed(c.ConnectionState().Peer))
	}
}

// track remembers c until forget, and reports true, if key is still in the list.
func (l *PeerList) track(key PublicKey, c *Conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, ok := l.names[key]; !ok {
		return false
	}
	if l.conns == nil {
		l.conns = make(map[PublicKey]map[*Conn]struct{})
	}
	if l.conns[key] == nil {
		l.conns[key] = make(map[*Conn]struct{})
	}
	l.conns[key][c] = struct{}{}
	return true
}

func (l *PeerList) forget(key PublicKey, c *Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if delete(l.conns[key], c); len(l.conns[key]) == 0 {
		delete(l.conns, key)
	}
}

// Unlisted is for the other packages of this module. It returns the error that would
// have cut c, had c not ended first, if its peer has left the list that let it in.
func (c *Conn) Unlisted(rawsock.Outermost) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.list != nil {
		if _, listed := c.list.Name(c.state.Peer); !listed {
			return removed(c.state.Peer)
		}
	}
	return nil
}
