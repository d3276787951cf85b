package netconn

import (
	"context"
	"net"
)

type contextKey struct{}

// NewContext returns a context for the requests that come on conn. keyakhttp makes
// it, and keyakgrpc reads it too, for a gRPC server that runs as an http.Handler.
func NewContext(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, contextKey{}, conn)
}

// FromContext returns the connection given to NewContext, or nil.
func FromContext(ctx context.Context) net.Conn {
	conn, _ := ctx.Value(contextKey{}).(net.Conn)
	return conn
}
