// Package ws carries links in WebSocket, for networks that let only HTTPS out. It
// turns a socket into a [net.Conn] for a channel to run on, so the web proxies on
// the way, and the TLS between them, are trusted with nothing.
//
// coder/websocket does the upgrade and the frames. It ends a connection whose read
// or write is interrupted, and so does crypto/tls for a write, but the layers above
// interrupt calls and carry on. So neither ever sees a deadline. From the top:
//
//	conn        runs the library's reads in a coroutine, which a deadline suspends
//	websocket   frames and masks
//	tls         for wss
//	transport   reads ahead, and queues writes so that a batch is one system call
package ws
