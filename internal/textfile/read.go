package textfile

import (
	"fmt"
	"io"
	"os"
)

// Read returns the content of the file at path, which may be a pipe. It refuses one
// of more than limit bytes, so that a wrong path, such as a device, is not read for ever.
func Read(path string, limit int) ([]byte, error) {
	f, err := os.Open(path)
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
