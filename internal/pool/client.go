package pool

import "context"

// A Client is a caller that keeps one stream for many calls, and makes a new one by
// itself when it must, as gRPC does. It says so in the context of a Dialer's Open.
type Client struct {
	// Move is called, once, when the stream's session stops taking new streams. Calls
	// that begin later should be made on a new stream.
	Move func()
}

type clientKey struct{}

// WithClient returns a context for which ClientOf returns c.
func WithClient(ctx context.Context, c *Client) context.Context {
	return context.WithValue(ctx, clientKey{}, c)
}

// ClientOf returns nil unless ctx has a Client.
func ClientOf(ctx context.Context) *Client {
	c, _ := ctx.Value(clientKey{}).(*Client)
	return c
}
