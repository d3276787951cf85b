// Package mux carries many streams over one connection, usually a channel.Conn.
// Either end can open them. It is built on hashicorp/yamux, and speaks that
// protocol unchanged.
//
// A [Stream] behaves like a TCP connection. It can be half-closed for as long
// as its users like, or reset. It reads [io.EOF] only if the peer finished it:
// a dead link is an error on every stream that was still open.
//
// For a service, a [Listener] gathers the streams of all its clients' sessions, and
// a [Dialer] keeps a client's session alive. Both fit where net/http, gRPC and
// net/rpc expect a listener or a dial function.
//
// # Bounds
//
// A stream may have 256 KiB of unread data. That window grows while the reader
// keeps up, out of a budget that the session's streams share, so a peer can
// make a session hold at most
//
//	256 KiB × open streams + Config.WindowBudget
//
// bytes, in buffers of up to about twice that size. Config.MaxStreams caps the
// streams. Writes wait once about 1 MiB is queued for the connection. A peer that
// asks for 65,536 answers (to pings, new streams or data) while it reads none
// loses the session.
//
// # How it uses yamux
//
// yamux numbers, opens and accepts the streams, frames their data, and buffers
// it until it is read. This package sits on both sides of it. Beneath, it sees
// every frame (inbound.go, outbound.go); it keeps the ends of streams, window
// credit and pings to itself, and batches what yamux writes. Above, it calls
// yamux only for bytes or credit that it has seen arrive, so that yamux never
// blocks, and all waiting happens here, under deadlines and with exact errors.
//
// Whatever depends on how yamux works inside is in yamux.go.
//
// A relay between sockets may take two shortcuts past yamux's buffers, while those
// are empty and the kernel takes the data at once (shortcut_send.go,
// shortcut_receive.go). The frames are the same.
package mux
