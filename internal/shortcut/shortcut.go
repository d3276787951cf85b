// Package shortcut lets mux write to a channel.Conn without any chance of
// blocking, which is too sharp a tool for that type's public methods.
package shortcut

import "net"

// An Outcome says what became of a frame.
type Outcome uint8

// The outcomes.
const (
	Declined Outcome = iota // nothing was taken
	Held                    // all was taken; the next Write sends the rest, or reports why it cannot
	Sent
)

// A Writer offers a frame, of at most 256 KiB and a header, to a connection.
type Writer func(header, body []byte) Outcome

// For returns nil unless conn is a *channel.Conn on a bare socket. Package
// channel sets it.
var For = func(net.Conn) Writer { return nil }
