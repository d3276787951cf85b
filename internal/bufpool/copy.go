package bufpool

import (
	"cmp"
	"io"

	"github.com/keyaknet/keyaknet/internal/rawsock"
)

const (
	probeSize = 4 << 10
	smallRead = 16 << 10 // moved to a buffer that fits it
	burstSize = 72 << 10
	bulkSize  = 256 << 10
)

// A borrower waits for data, and returns its first n bytes in a borrowed buffer,
// which may be nil if there are none.
type borrower func() (buf *Buffer, n int, err error)

// A Rationer is a destination that many copies wait for. It says how much each
// should take from a socket, so that the rest waits in the kernel and not in a
// buffer. A ration lasts until the next Write or ReturnRation.
type Rationer interface {
	// Ration returns how many bytes to read now, or 0 if Write would make them wait long.
	Ration() int

	// AwaitRation waits until it is this copy's turn for a ration, if it can get one.
	AwaitRation()

	// ReturnRation gives back the ration, if there is one.
	ReturnRation()
}

// A Sharer is a destination that may keep a share of the buffer, in place of a copy.
type Sharer interface {
	// WriteShared is Write for the first n bytes of buf.
	WriteShared(buf *Buffer, n int) (int, error)
}

type unrationed struct{}

func (unrationed) Ration() int   { return bulkSize }
func (unrationed) AwaitRation()  {}
func (unrationed) ReturnRation() {}

// Copy is io.Copy for a source that may fall silent for long, and so must not
// wait with a large buffer. It calls no ReadFrom or WriteTo, so those can be
// built on it. dst may be a [Rationer] and a [Sharer].
func Copy(dst io.Writer, src io.Reader) (written int64, err error) {
	next := fromReader(src)
	if socket := rawsock.From(src); socket != nil {
		rationer, ok := dst.(Rationer)
		if !ok {
			rationer = unrationed{}
		}
		defer rationer.ReturnRation()
		next = (&socketSource{socket: socket, rationer: rationer, size: burstSize}).next
	}
	write := func(buf *Buffer, n int) (int, error) { return WriteAll(dst, buf.B[:n]) }
	if sharer, ok := dst.(Sharer); ok {
		write = sharer.WriteShared
	}
	for {
		buf, n, readErr := next()
		if n > 0 {
			n, err = write(buf, n)
			written += int64(n)
		}
		buf.Release()
		switch {
		case err != nil || readErr == io.EOF: //nolint:errorlint // as in io.Copy, a wrapped EOF is no clean end
			return written, err
		case readErr != nil:
			return written, readErr
		}
	}
}

// fromReader waits with a small buffer, and uses a large one only while src keeps
// filling it.
func fromReader(src io.Reader) borrower {
	size := probeSize
	return func() (*Buffer, int, error) {
		buf := Get(size)
		n, err := src.Read(buf.B[:size])
		if n == size {
			size = bulkSize
		} else {
			size = probeSize
		}
		return buf, n, err
	}
}

// A socketSource waits with no buffer at all. The Write that follows may block, so
// it takes the largest buffer only once the socket has filled a smaller one.
//
// Without a ration it still reads a little. That finds the end of the data, and
// lets a small message pass those who wait with much.
type socketSource struct {
	socket   *rawsock.Socket
	rationer Rationer
	size     int
	busy     bool // the last read was not small, so more is probably waiting
	buf      *Buffer
}

func (s *socketSource) Room() []byte {
	size := min(s.size, cmp.Or(s.rationer.Ration(), probeSize))
	s.buf = Get(size)
	return s.buf.B[:size]
}

func (s *socketSource) Unused() {
	s.buf.Release()
	s.buf = nil
	s.rationer.ReturnRation()
}

func (s *socketSource) next() (*Buffer, int, error) {
	if s.busy {
		s.rationer.AwaitRation()
	}
	n, err := s.socket.Read(s)
	s.busy = n >= probeSize
	buf := s.buf
	s.buf = nil
	switch {
	case n == s.size:
		s.size = bulkSize
	case 0 < n && n <= smallRead && len(buf.B) >= burstSize:
		s.size = burstSize
		defer buf.Release()
		small := Get(n)
		return small, copy(small.B, buf.B[:n]), nil
	}
	return buf, n, err
}

// WriteAll is dst.Write, except that a short count always comes with an error.
func WriteAll(dst io.Writer, p []byte) (int, error) {
	n, err := dst.Write(p)
	if n < len(p) && err == nil {
		err = io.ErrShortWrite
	}
	return n, err
}

// CopyWhenReady is io.Copy for a source that can wait without a buffer. await blocks
// until Read will not, and returns about how many bytes are ready, or the error
// that Read would return.
func CopyWhenReady(dst io.Writer, src io.Reader, await func() (int, error)) (written int64, err error) {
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

// A Job is a copy for its source to run in the background.
type Job struct {
	To   io.Writer
	Done func(written int64, err error) // gets what io.Copy would return; it may block
}
