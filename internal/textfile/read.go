package textfile

import (
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"
)

// writerWait is how long a named pipe may be without a writer.
const writerWait = 3 * time.Second

// Open is like [os.Open], but does not wait for ever on a named pipe that nobody writes
// to. A writer that is there may take its time, as to ask for a passphrase.
func Open(path string) (*os.File, error) {
	if info, err := os.Stat(path); err != nil || info.Mode().Type() != fs.ModeNamedPipe {
		return os.Open(path)
	}
	type result struct {
		file *os.File
		err  error
	}
	opened, abandoned := make(chan result), make(chan struct{})
	go func() {
		f, err := os.Open(path)
		select {
		case opened <- result{f, err}:
		case <-abandoned:
			_ = f.Close()
		}
	}()
	select {
	case r := <-opened:
		return r.file, r.err
	case <-time.After(writerWait):
	}
	close(abandoned)
	// Only a writer ends the goroutine's wait. With O_RDWR, this one does not wait itself.
	if writer, err := os.OpenFile(path, os.O_RDWR, 0); err == nil {
		_ = writer.Close()
	}
	return nil, fmt.Errorf("%s is a pipe that no writer opened within %v; start its writer first", path, writerWait)
}

// Read returns the content of the file at path, which may be a pipe. It refuses one
// of more than limit bytes, so that a wrong path, such as a device, is not read for ever.
func Read(path string, limit int) ([]byte, error) {
	f, err := Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	return ReadOpen(f, limit)
}

// ReadOpen is like [Read], for a file that is open.
func ReadOpen(f *os.File, limit int) ([]byte, error) {
	if info, err := f.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > int64(limit) {
		return nil, tooLarge(f.Name(), limit)
	}
	content, err := io.ReadAll(io.LimitReader(f, int64(limit)+1))
	if err == nil && len(content) > limit {
		err = tooLarge(f.Name(), limit)
	}
	if err != nil {
		clear(content) // it may be a secret
		return nil, err
	}
	return content, nil
}

func tooLarge(path string, limit int) error {
	size, unit := limit>>10, "KiB"
	if size >= 1<<10 {
		size, unit = size>>10, "MiB"
	}
	return fmt.Errorf("%s is too large: the limit is %d %s; check the path", path, size, unit)
}
