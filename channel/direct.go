package channel

import (
	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/netconn"
	"github.com/keyaknet/keyaknet/internal/rawsock"
)

// DirectWriter is for the other packages of this module. Programs use Write.
func (c *Conn) DirectWriter(outermost rawsock.Outermost) rawsock.DirectWriter {
	var send func([]byte) (int, error)
	if carrier, ok := c.transport.(rawsock.Carrier); ok {
		send = carrier.NowWriter(rawsock.Outermost{Conn: c.transport})
	} else if c.socket != nil {
		send = c.socket.WriteNow
	}
	if outermost.Conn != c || send == nil {
		return nil
	}
	return func(header, body []byte, _ rawsock.Loan) rawsock.Outcome { return c.writeNow(send, header, body) }
}

// writeNow is a [rawsock.DirectWriter], given a send that never waits.
func (c *Conn) writeNow(send func([]byte) (int, error), header, body []byte) rawsock.Outcome {
	out := &c.out
	if !out.mu.TryLock() {
		return rawsock.Declined
	}
	defer out.mu.Unlock()
	if !c.ConnectionState().HandshakeComplete || c.usable(&c.writeDeadline) != nil ||
		out.err != nil || out.finished || len(out.pending) > 0 {
		return rawsock.Declined
	}
	if out.sealFrame(header, body) != nil {
		return rawsock.Held
	}
	n, err := send(out.pending)
	c.sent.Add(uint64(n))
	if out.pending = out.pending[n:]; len(out.pending) == 0 {
		out.release()
		return rawsock.Sent
	}
	if err != nil && !netconn.IsDeadline(err) {
		out.err = netconn.Final(err)
	}
	return rawsock.Held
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
