package ws

import (
	"errors"
	"io"
	"net"

	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/netconn"
	"github.com/keyaknet/keyaknet/internal/rawsock"
)

// A socket's reads start with the smallest buffer, and get the largest once they
// have filled one.
const (
	smallRead = 4 << 10
	largeRead = 272 << 10
)

// A transport is the socket as TLS and the WebSocket library see it. After the
// upgrade no call on it times out, and no Write waits.
type transport struct {
	net.Conn
	raw *rawsock.Socket // nil unless Conn is a bare socket

	// upgrading takes all reads and writes until the upgrade is done. Then it is nil.
	upgrading io.ReadWriter

	out sendQueue

	// The rest belongs to the one reader.
	suspend  func(timeout error) (resumed bool)
	unread   []byte // lies in borrowed
	borrowed *bufpool.Buffer
	busy     bool  // the last read was large
	err      error // what ended the input
}

func newTransport(socket net.Conn, upgrading io.ReadWriter) *transport {
	t := &transport{Conn: socket, raw: rawsock.From(rawsock.Owned{Reader: socket}), upgrading: upgrading}
	t.out.init(socket, t.raw)
	return t
}

func (t *transport) Write(p []byte) (int, error) {
	if t.upgrading != nil {
		return t.upgrading.Write(p)
	}
	return t.out.Write(p)
}

func (t *transport) Read(p []byte) (int, error) {
	if t.upgrading != nil {
		return t.upgrading.Read(p)
	}
	for len(t.unread) == 0 {
		if t.err != nil {
			return 0, t.err
		}
		t.fill()
	}
	n := copy(p, t.unread)
	if t.unread = t.unread[n:]; len(t.unread) == 0 {
		t.Unused()
	}
	return n, nil
}

// fill reads once from the socket. At a deadline it suspends the reader, until
// conn.Read is called again.
func (t *transport) fill() {
	var n int
	var err error
	if t.raw != nil {
		n, err = t.raw.Read(t)
	} else {
		n, err = t.Conn.Read(t.Room())
	}
	if n > 0 {
		t.unread, t.busy = t.borrowed.B[:n], n >= smallRead
		return // the socket repeats an error that came with data
	}
	t.Unused()
	switch {
	case errors.Is(err, io.EOF):
		t.err = errCut // the library would take io.EOF for the end of a message
	case !netconn.IsDeadline(err):
		t.err = err
	case !t.suspend(err):
		t.err = net.ErrClosed
	}
}

// Room implements [rawsock.Lender].
func (t *transport) Room() []byte {
	size := smallRead
	if t.busy && t.raw != nil { // any other socket holds the buffer while it waits
		size = largeRead
	} else if t.busy {
		size = maxPiece
	}
	t.borrowed = bufpool.Get(size)
	return t.borrowed.B
}

// Unused implements [rawsock.Lender].
func (t *transport) Unused() {
	t.borrowed.Release()
	t.borrowed, t.unread = nil, nil
}
