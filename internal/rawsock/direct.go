package rawsock

import "net"

// A DirectWriter offers a frame, a short header and a body of at most 256 KiB, to
// a connection that ends in a bare socket. It takes all of the frame or none,
// and never waits. loan is nil, or the buffer in which body lies.
type DirectWriter func(header, body []byte, loan Loan) Outcome

// A Loan is a buffer that its holder will not write to again. A layer that must
// keep its bytes can take a share of it, and release that later.
type Loan interface {
	Share()
	Release()
	Size() int
}

// An Outcome says what became of a frame.
type Outcome uint8

// The outcomes.
const (
	Declined Outcome = iota // nothing was taken
	Held                    // all was taken; the next Write sends the rest, or reports why it cannot
	Sent
)

// Outermost is the connection that the caller of DirectWriterOf holds. A type that
// embeds a connection inherits its DirectWriter method, but may have a Write of
// its own, which must not be bypassed. So the method compares this with its
// receiver. Being internal, the type also keeps other modules from calling it.
type Outermost struct{ Conn net.Conn }

// DirectWriterOf returns nil unless conn itself can be written without waiting.
func DirectWriterOf(conn net.Conn) DirectWriter {
	if c, ok := conn.(interface{ DirectWriter(Outermost) DirectWriter }); ok {
		return c.DirectWriter(Outermost{conn})
	}
	return nil
}

// A Carrier is a layer between a channel and a bare socket, such as WebSocket.
type Carrier interface {
	// NowWriter returns nil, or a function that is to the carrier what
	// [Socket.WriteNow] is to a socket: what it takes goes out with no further call.
	NowWriter(Outermost) func([]byte) (int, error)
}
