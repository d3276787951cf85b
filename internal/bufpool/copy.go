package bufpool

import "io"

const (
	probeSize = 4 << 10
	bulkSize  = 128 << 10
)

// Copy is io.Copy for a source that may fall silent for long. It waits with a
// small buffer, and uses a large one only while the source keeps filling it.
// It calls nothing but Read and Write, so ReadFrom methods can be built on it.
func Copy(dst io.Writer, src io.Reader) (written int64, err error) {
	for size := probeSize; ; {
		buf := Get(size)
		n, readErr := src.Read(buf.B[:size])
		if n > 0 {
			n, err = WriteAll(dst, buf.B[:n])
			written += int64(n)
		}
		buf.Release()
		switch {
		case err != nil || readErr == io.EOF:
			return written, err
		case readErr != nil:
			return written, readErr
		case n == size:
			size = bulkSize
		default:
			size = probeSize
		}
	}
}

// WriteAll is dst.Write, except that a short count always comes with an error.
func WriteAll(dst io.Writer, p []byte) (int, error) {
	n, err := dst.Write(p)
	if n < len(p) && err == nil {
		err = io.ErrShortWrite
	}
	return n, err
}

// Drain is io.Copy for a source that can wait without a buffer. await blocks
// until Read will not, and returns about how many bytes are ready, or the error
// that Read would return.
func Drain(dst io.Writer, src io.Reader, await func() (int, error)) (written int64, err error) {
	for err == nil {
		var n int
		if n, err = await(); err != nil {
			break
		}
		buf := Get(min(n, bulkSize))
		if n, err = src.Read(buf.B); n > 0 {
			var writeErr error
			n, writeErr = WriteAll(dst, buf.B[:n])
			written += int64(n)
			if writeErr != nil {
				buf.Release()
				return written, writeErr
			}
		}
		buf.Release()
	}
	if err == io.EOF { //nolint:errorlint // as in io.Copy, a wrapped EOF is no clean end
		err = nil
	}
	return written, err
}
