package pki

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/keyaknet/keyaknet/internal/textfile"
)

const (
	// lookEvery is how often files that are in use are read again.
	lookEvery = time.Second

	// MaxFile has room for a CRL of some 300,000 entries.
	MaxFile = 16 << 20
)

// A File is one to follow.
type File struct {
	Path string
	Data []byte // what the caller has just read there, which is then wiped; nil if it has not
}

// A follower keeps a value up to date with the files that it is made from. It reads them
// when it is asked, so it needs no goroutine and no Close. It goes by their content, since a
// file may be replaced, relinked as Kubernetes does, or rewritten with its old time.
type follower[T any] struct {
	paths []string
	build func([]bundle) (*T, error)

	mu      sync.Mutex // guards the rest
	value   *T         // the last that was good
	digest  [sha256.Size]byte
	looked  time.Time
	waited  bool // the last look found the files being written
	problem error
	fixed   bool // a file is a pipe, and cannot be read again
}

func follow[T any](build func([]bundle) (*T, error), files ...File) (*follower[T], error) {
	f := &follower[T]{build: build, looked: time.Now()}
	var contents [][]byte
	for _, file := range files {
		switch {
		case file.Path == "":
			return nil, errors.New("the path of a certificate, key or CRL is empty")
		case strings.Contains(file.Path, "-----BEGIN"): // any other error would quote it
			return nil, errors.New("got the text of a certificate or key, not the path of its file")
		}
		abs, err := filepath.Abs(file.Path)
		if err != nil {
			return nil, err
		}
		if info, err := os.Stat(abs); err == nil && !info.Mode().IsRegular() {
			f.fixed = true
		}
		f.paths, contents = append(f.paths, abs), append(contents, file.Data)
	}
	if err := f.read(contents); err != nil {
		return nil, err
	}
	return f, nil
}

// current returns the value, and why it is older than the files, if it is.
func (f *follower[T]) current() (_ *T, problem error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	// The monotonic clock may stop while the machine sleeps.
	if !f.fixed && max(time.Since(f.looked), time.Since(f.looked.Round(0))) >= lookEvery {
		f.looked = time.Now()
		f.look()
	}
	return f.value, f.problem
}

func (f *follower[T]) look() {
	var fresh bool
	for _, path := range f.paths {
		info, err := os.Stat(path)
		if err == nil && !info.Mode().IsRegular() {
			err = fmt.Errorf("%s is no longer a regular file", path)
		}
		if err != nil {
			f.problem = err
			return
		}
		age := time.Since(info.ModTime())
		fresh = fresh || 0 <= age && age < lookEvery/4
	}
	// Half a file of roots would be well formed, and would cut the other half's peers.
	if f.waited = fresh && !f.waited; !f.waited {
		f.problem = f.read(make([][]byte, len(f.paths)))
	}
}

// read fills in those of files that are nil, makes the value from them, and wipes them.
func (f *follower[T]) read(files [][]byte) (err error) {
	hash := sha256.New()
	for i, path := range f.paths {
		if files[i] == nil {
			if files[i], err = textfile.Read(path, MaxFile); err != nil {
				return err
			}
		}
		defer clear(files[i])
		hash.Write(files[i])
	}
	digest := [sha256.Size]byte(hash.Sum(nil))
	if digest == f.digest {
		return nil
	}
	bundles := make([]bundle, len(files))
	for i, file := range files {
		if bundles[i], err = parseBundle(file); err != nil {
			return fmt.Errorf("%s: %w", f.paths[i], err)
		}
	}
	value, err := f.build(bundles)
	if err == nil {
		f.value, f.digest = value, digest
	}
	return err
}
