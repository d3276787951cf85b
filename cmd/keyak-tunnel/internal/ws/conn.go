package ws

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net"
	"sync"
	"time"

	"github.com/coder/websocket"
	"golang.org/x/time/rate"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/bufpool"
)

const (
	// maxMessage is the most that is sent in one message, which is one frame. Gateways
	// that parse frames commonly close on more than 32 or 64 KiB. A peer's messages may
	// have any size, since none is held whole.
	maxMessage = 32 << 10

	// maxBatch is the most data whose messages go to the socket in one call. It holds a
	// channel's largest write, and with its framing fits the largest pooled buffer.
	maxBatch = 260 << 10

	// The library reads a message in pieces, and returns only when one is full. So a
	// piece is no more than has arrived, within these bounds: on a slow link, the
	// layers above must see progress.
	minPiece = 4 << 10
	maxPiece = 64 << 10
)

var (
	// errCut is how an input ends that has no close frame: only the channel's close
	// record means that nothing is missing.
	errCut  = fmt.Errorf("websocket: the connection was closed: %w", io.ErrUnexpectedEOF)
	errText = errors.New("websocket: the peer sent a text message, so it is not keyak-tunnel")
)

// pingsPerSecond is how many of a peer's pings are answered. The rest are passed over,
// or a stranger could fill a socket's buffer with answers that it never reads.
const pingsPerSecond = 10

// limitPongs returns the library's OnPingReceived for one connection.
func limitPongs() func(context.Context, []byte) bool {
	limiter := rate.NewLimiter(pingsPerSecond, pingsPerSecond)
	return func(context.Context, []byte) bool { return limiter.Allow() }
}

// A conn is the bytes of a WebSocket's binary messages. Its deadlines lose no
// data, its Read never returns [io.EOF], and its Close never waits for the peer.
type conn struct {
	transport     *transport
	ws            *websocket.Conn
	local, remote net.Addr

	writeMu sync.Mutex // keeps the messages of one Write together

	readMu  sync.Mutex           // guards the rest, and transport's reading half
	resume  func() (error, bool) // runs receive until it has a piece or an error
	stop    func()
	piece   []byte // received, not yet delivered; receive owns the memory
	readErr error
}

// newConn ends t's upgrade.
func newConn(t *transport, ws *websocket.Conn, carrier endpoint.Carrier, remote net.Addr) *conn {
	t.upgrading = nil
	ws.SetReadLimit(-1)
	c := &conn{transport: t, ws: ws, local: carriedAddr(t.LocalAddr(), carrier), remote: carriedAddr(remote, carrier)}
	c.resume, c.stop = iter.Pull(func(yield func(error) bool) {
		t.suspend = yield
		c.readErr = c.explain(c.receive(yield))
	})
	return c
}

func (c *conn) Read(p []byte) (n int, err error) {
	c.readMu.Lock()
	defer c.readMu.Unlock()
	if len(c.piece) == 0 && len(p) > 0 {
		if timeout, _ := c.resume(); timeout != nil {
			return 0, timeout
		}
	}
	if c.readErr != nil {
		return 0, c.readErr
	}
	n = copy(p, c.piece)
	c.piece = c.piece[n:]
	return n, nil
}

// receive is the coroutine. It yields nil for each piece, and the transport yields
// from within it for each timeout.
func (c *conn) receive(yield func(error) bool) error {
	for {
		kind, message, err := c.ws.Reader(context.Background())
		if err == nil && kind != websocket.MessageBinary {
			return errText
		}
		for err == nil {
			err = c.receivePiece(message, yield)
		}
		if err != io.EOF { //nolint:errorlint // only the bare value is the end of a message
			return err
		}
	}
}

func (c *conn) receivePiece(message io.Reader, yield func(error) bool) error {
	size := min(max(len(c.transport.unread), minPiece), maxPiece)
	buffer := bufpool.Get(size)
	defer buffer.Release()
	n, err := message.Read(buffer.B[:size])
	if err != nil || n == 0 {
		return err // bytes that come with an error have not been unmasked
	}
	c.piece = buffer.B[:n]
	resumed := yield(nil)
	if c.piece = nil; !resumed {
		return net.ErrClosed
	}
	return nil
}

// explain turns the library's error into the cause.
func (c *conn) explain(err error) error {
	switch status := websocket.CloseStatus(err); {
	case status != -1:
		return closeError(status)
	case c.transport.err != nil:
		return c.transport.err
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF): // TLS's own end
		return errCut
	case errors.Is(err, errText), errors.Is(err, net.ErrClosed):
		return err
	}
	return fmt.Errorf("websocket: %w", err)
}

// Close closes the socket. It sends neither a close frame nor TLS's alert, which
// could wait behind unread data and would prove nothing.
func (c *conn) Close() error {
	c.transport.out.close()
	c.transport.Close() // the library may have closed it first
	c.readMu.Lock()
	defer c.readMu.Unlock()
	c.stop()
	c.readErr = net.ErrClosed
	c.transport.Unused()
	_ = c.ws.CloseNow() // only to free it
	return nil
}

// NetConn returns the socket, so that mux can keep its send queue short.
func (c *conn) NetConn() net.Conn { return c.transport.Conn }

func (c *conn) LocalAddr() net.Addr  { return c.local }
func (c *conn) RemoteAddr() net.Addr { return c.remote }

func (c *conn) SetDeadline(t time.Time) error {
	c.transport.out.setDeadline(t)
	return c.SetReadDeadline(t)
}

func (c *conn) SetReadDeadline(t time.Time) error { return c.transport.SetReadDeadline(t) }

func (c *conn) SetWriteDeadline(t time.Time) error {
	c.transport.out.setDeadline(t)
	return nil
}

// An addr is a TCP address whose Network is the carrier, "ws" or "wss". Every layer
// passes addresses up, so a link can always tell what it travels in.
type addr struct {
	*net.TCPAddr
	carrier endpoint.Carrier
}

func (a addr) Network() string { return string(a.carrier) }

func carriedAddr(a net.Addr, carrier endpoint.Carrier) net.Addr {
	tcp, _ := a.(*net.TCPAddr) // a nil one is usable
	return addr{tcp, carrier}
}
