// Package flow carries UDP over a link. A flow is the datagrams between one visitor
// and one target, and has a stream to itself. docs/tunnel-protocol.md gives its bytes.
//
// A stream delivers everything in the end, where UDP's users expect a datagram to
// come soon or never. Three things restore that:
//
//   - What waits to be sent is bounded in size and in age (queue.go).
//   - A link is handed only as much as it carries in a fraction of a second
//     (pacer.go), so that the waiting happens in that queue, which can drop.
//   - Each datagram says when it reached the tunnel, and the far end drops it if that
//     was too long ago (clock.go). Nothing else can catch one that was already in the
//     buffers of mux, resume or TCP when the link stalled.
package flow
