// Package resume provides a connection that outlives its transport. A laptop
// sleeps, changes networks or loses its proxy, and the bytes go on where they
// stopped: each one once and in order, with [io.EOF] only if the peer finished.
//
// A client calls [Dial] with a function that makes a channel, and a server puts
// [NewListener] around a channel listener. The two ends then share a session,
// and each channel that carries it for a while is a link. mux, gRPC and HTTP run
// on a [Conn] as on any other connection.
//
// Every link is a full handshake, and joins only if it has the same keys and both
// ends prove the session's secret. The client also moves to a fresh link every
// hour, and a stolen cipher state opens no traffic after that move.
//
// # When a link fails
//
// A session without a working link is away. Read waits, and so does Write after
// a while. How long the session is kept depends on what happened:
//
//	the link fell silent, or there is no route    Config.Timeout, as the peer may be asleep
//	a portal, or another address, answers         Config.Timeout
//	the link was closed or reset                  Config.Grace, as a living peer returns at once
//	another process has the server's address      Config.Grace
//	the server refuses the client's key           not at all
//
// Config.OnEvent hears of each change. docs/resume-protocol.md gives the bytes.
package resume
