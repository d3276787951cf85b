package tunnel

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/relay"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
)

// A CutError means that a connection did not reach its end.
type CutError struct{ cause error }

func (e *CutError) Error() string { return "the connection was cut: " + e.cause.Error() }

// Stdio joins in and out to target, over a link of its own. It returns nil only
// if both directions were finished, and else a [*LinkError], a [*wire.Refusal]
// or a [*CutError]. See [relay.Pipe] for what becomes of in and out.
//
// The end of ctx stops it from connecting, or else starts the drain.
func Stdio(ctx context.Context, cfg *config.Client, env Env, target endpoint.Addr, in io.Reader, out io.WriteCloser) error {
	n := newNode(env)
	link, failure := dialAny(ctx, cfg, n.Env, len(cfg.Servers) > 1)
	if failure != nil {
		return failure
	}
	defer link.sever()
	t := n.newTrip(link.server.String(), endpoint.Stdio, netip.AddrPort{})
	t.target = target
	stream, _, err := request(ctx, link.session, wire.Message{Type: wire.Connect, Address: target.String()})
	if refusal, ok := errors.AsType[*wire.Refusal](err); ok {
		link.session.Close()
		return refusal
	} else if err != nil {
		return &CutError{err}
	}
	defer context.AfterFunc(ctx, func() {
		time.AfterFunc(cfg.DrainTimeout, func() { n.cut(errDrainLimit) })
	})()
	defer context.AfterFunc(n.linked, link.sever)()
	result := relay.Pipe(n.alive, in, out, stream)
	t.report(zap.DebugLevel, "connection", result)
	// Close delivers the end of the input, or else the reset.
	if err := cmp.Or(result.Err, link.session.Close()); err != nil {
		return &CutError{err}
	}
	return nil
}

// A Pong is what a server that accepts the client has shown of itself.
type Pong struct {
	channel.ConnectionState
	Version   string
	Setup     time.Duration // from dialling to the first answer over the link
	RoundTrip time.Duration
}

// Ping makes a link to server, times it and closes it. Its error is a
// [*LinkError].
func Ping(ctx context.Context, cfg *config.Client, env Env, server endpoint.Addr) (Pong, error) {
	began := time.Now()
	link, err := dialServer(ctx, cfg, newNode(env).Env, server, true)
	if err != nil {
		return Pong{}, &LinkError{[]error{err}}
	}
	defer link.session.Close()
	pong := Pong{ConnectionState: link.conn.ConnectionState(), Version: link.version, Setup: time.Since(began)}
	ctx, cancel := context.WithTimeout(ctx, cfg.ConnectTimeout)
	defer cancel()
	if pong.RoundTrip, err = link.session.Ping(ctx); err != nil {
		return Pong{}, &LinkError{[]error{fmt.Errorf("%v: %w", server, err)}}
	}
	return pong, nil
}
