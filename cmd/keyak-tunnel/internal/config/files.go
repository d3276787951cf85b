package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"os/user"
	"slices"
	"syscall"
	"time"

	"github.com/keyaknet/keyaknet/internal/textfile"
)

// pipeLimit is how long a reload waits for a pipe that has a writer.
const pipeLimit = 2 * time.Second

// Files reads the files of one process's settings, and keeps what may not be
// readable twice: a pipe, as from --key <(command), or a terminal. Its zero value
// is ready for the first load. Loads must not overlap.
type Files struct {
	loads  int
	kept   map[string][]byte // by path
	latest snapshot          // of all that the latest load tried to read
}

func (f *Files) beginLoad() {
	f.loads++
	f.latest = nil
}

// paths returns those of all the files that the latest load tried to read.
func (f *Files) paths() []string { return slices.Sorted(maps.Keys(f.latest)) }

// A fileContent is the caller's to wipe.
type fileContent struct {
	data []byte
	info fs.FileInfo // nil if data is what an earlier load had read
}

// read returns the content of path. Only a start waits long for a pipe's writer.
func (f *Files) read(path string, limit int) (fileContent, error) {
	content, err := f.readOrRecall(path, limit)
	if f.latest == nil {
		f.latest = make(snapshot)
	}
	f.latest[path] = fileState{limit, content.digest(err)}
	if errors.Is(err, fs.ErrPermission) {
		err = fmt.Errorf("%w; let %s read the file and enter its folders", err, thisUser())
	}
	return content, err
}

func thisUser() string {
	if u, err := user.Current(); err == nil {
		return "the user " + u.Username
	}
	return "this process's user"
}

func (f *Files) readOrRecall(path string, limit int) (fileContent, error) {
	kept, isKept := f.kept[path]
	info, err := os.Stat(path)
	var content fileContent
	switch {
	case err == nil && info.Mode().IsRegular():
		delete(f.kept, path)
		if f.loads > 1 {
			return readFile(path, limit, openAtOnce)
		}
		return readFile(path, limit, os.Open)
	case f.loads == 0 && !isKept: // the command only looks at the settings
		content, err = readFile(path, limit, textfile.Open)
	case f.loads == 1 && !isKept:
		content, err = readFile(path, limit, os.Open)
	case err == nil && info.Mode().Type() == fs.ModeNamedPipe:
		content, err = readFile(path, limit, openAtOnce) // its writer may have a new version
	}
	switch {
	case len(content.data) == 0 && isKept:
		return fileContent{data: bytes.Clone(kept)}, nil
	case len(content.data) == 0 && f.loads > 1 && info != nil:
		return content, fmt.Errorf("%s is not a regular file and has nothing to read, and a reload does not wait; use a file, or restart", path)
	case err == nil:
		if f.kept == nil {
			f.kept = make(map[string][]byte)
		}
		f.kept[path] = bytes.Clone(content.data)
	}
	return content, err
}

// openAtOnce waits for no writer, and gives one that is there pipeLimit.
func openAtOnce(path string) (*os.File, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err == nil {
		// Each fails, and is not needed, for the other's kind of file. On the
		// BSDs, /dev/stdin shares its offset with the earlier read.
		_ = f.SetReadDeadline(time.Now().Add(pipeLimit))
		_, _ = f.Seek(0, io.SeekStart)
	}
	return f, err
}

func readFile(path string, limit int, open func(string) (*os.File, error)) (content fileContent, err error) {
	f, err := open(path)
	if err != nil {
		return content, err
	}
	defer func() { _ = f.Close() }()
	if content.info, err = f.Stat(); err != nil {
		return content, err
	}
	content.data, err = textfile.ReadOpen(f, limit)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = fmt.Errorf("the writer of %s did not finish within %v", path, pipeLimit)
	}
	return content, err
}
