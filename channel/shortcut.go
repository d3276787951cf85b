package channel

import (
	"net"

	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/shortcut"
)

func init() {
	shortcut.For = func(conn net.Conn) shortcut.Writer {
		if c, ok := conn.(*Conn); ok && c.socket != nil {
			return c.writeNow
		}
		return nil
	}
}

// writeNow is a [shortcut.Writer].
func (c *Conn) writeNow(header, body []byte) shortcut.Outcome {
	out := &c.out
	if !out.mu.TryLock() {
		return shortcut.Declined
	}
	defer out.mu.Unlock()
	if !c.ConnectionState().HandshakeComplete || c.usable(&c.writeDeadline) != nil ||
		out.err != nil || out.finished || len(out.pending) > 0 {
		return shortcut.Declined
	}
	if out.sealFrame(header, body) != nil {
		return shortcut.Held
	}
	n, err := c.socket.WriteNow(out.pending)
	if out.pending = out.pending[n:]; len(out.pending) == 0 {
		out.release()
		return shortcut.Sent
	}
	if err != nil && !isTimeout(err) {
		out.err = err
	}
	return shortcut.Held
}

// A frame of up to joinLimit is copied together, which costs less than a second
// record.
const joinLimit = 4 << 10

func (out *writer) sealFrame(header, body []byte) error {
	size := len(header) + len(body)
	if size > joinLimit {
		return out.seal(recordData, header, body)
	}
	joined := bufpool.Get(size)
	defer joined.Release()
	return out.seal(recordData, append(append(joined.B[:0], header...), body...))
}
