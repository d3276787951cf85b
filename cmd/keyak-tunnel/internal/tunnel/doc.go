// Package tunnel is the server and the client of keyak-tunnel.
//
// A link is one secure connection between the two, with a mux session on it.
// Each forwarded connection is a stream of a link: it begins with a request and
// a reply from package wire, and package relay carries the rest. A visitor is an
// application that connects to a forward, and a target is one that the far end
// then connects to.
//
// Both roles stop in two steps. Shutdown first takes no more connections, and
// cuts those that are still open when its time is up.
package tunnel
