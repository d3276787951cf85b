package ws

import (
	"context"
	"slices"

	"github.com/coder/websocket"

	"github.com/keyaknet/keyaknet/internal/rawsock"
)

// Write counts the bytes that it has queued. After a timeout they are still sent.
func (c *conn) Write(p []byte) (n int, err error) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	for err == nil && n < len(p) {
		var taken int
		taken, err = c.writeBatch(p[n:], waiting)
		n += taken
	}
	return n, err
}

// NowWriter implements [rawsock.Carrier]. It spares the layers above two copies of
// their data, and waking their senders.
func (c *conn) NowWriter(outermost rawsock.Outermost) func([]byte) (int, error) {
	if outermost.Conn != c || c.transport.raw == nil {
		return nil
	}
	return func(p []byte) (int, error) {
		if !c.writeMu.TryLock() {
			return 0, nil
		}
		defer c.writeMu.Unlock()
		return c.writeBatch(p, now)
	}
}

// writeBatch sends the start of p. c.writeMu is held.
func (c *conn) writeBatch(p []byte, mode sendMode) (int, error) {
	p, out := p[:min(len(p), maxBatch)], &c.transport.out
	if corked, err := out.cork(len(p), mode); !corked {
		return 0, err
	}
	framing := c.writeMessages(p)
	switch err := out.uncork(mode); {
	case framing == nil:
		return len(p), err
	case err != nil:
		return 0, err
	}
	return 0, errCut // the library has answered a close frame, or a fault
}

func (c *conn) writeMessages(p []byte) error {
	for message := range slices.Chunk(p, maxMessage) {
		if err := c.ws.Write(context.Background(), websocket.MessageBinary, message); err != nil {
			return err
		}
	}
	return nil
}
