// Package keyakgrpc runs gRPC over keyaknet channels.
//
// Give [NewCredentials] to grpc.Creds on a server, and to
// grpc.WithTransportCredentials on a client, in place of TLS credentials. The
// server keeps its plain listener. A handler or an interceptor learns who is
// calling from [Peer].
//
// Where a channel is there already, as beneath a mux listener or session, a server
// takes [SecuredCredentials] and a client comes from [NewClient].
//
// A server is known by its key, so the name in the target is not checked.
package keyakgrpc
