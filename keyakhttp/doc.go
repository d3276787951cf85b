// Package keyakhttp runs net/http over keyaknet channels.
//
// A client uses [NewTransport]. A server calls [ListenAndServe] or [Serve] in
// place of the http.Server methods of those names, and its handlers learn who
// is calling from [Peer]. Everything else is net/http's own: keep-alive,
// timeouts, hijacking and Shutdown.
//
// Serve also takes a mux or resume listener. Its clients give an http.Transport the
// DialContext of a mux.Dialer.
//
// A server speaks HTTP/1.1 and HTTP/2, and the client chooses. Request.TLS and
// Response.TLS are nil.
package keyakhttp
