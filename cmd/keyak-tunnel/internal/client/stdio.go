package client

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/netip"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/relay"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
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
func Stdio(ctx context.Context, cfg *config.Client, env node.Env, target endpoint.Addr, in io.Reader, out io.WriteCloser) error {
	n := node.New(env)
	d, failure := dialAny(ctx, cfg, n.Env, len(cfg.Servers) > 1)
	if failure != nil {
		return failure
	}
	defer d.reset()
	record := n.NewConnection(d.server.String(), endpoint.Stdio, netip.AddrPort{})
	record.Target = target
	stream, _, err := request.Send(ctx, d.session, wire.Message{Type: wire.Connect, Address: target.String()})
	if refusal, ok := errors.AsType[*wire.Refusal](err); ok {
		d.session.Close()
		return refusal
	} else if err != nil {
		return &CutError{err}
	}
	defer context.AfterFunc(ctx, func() {
		time.AfterFunc(cfg.DrainTimeout, func() { n.Cut(node.ErrDrainLimit) })
	})()
	defer context.AfterFunc(n.Linked, d.reset)()
	result := relay.Pipe(n.Alive, in, out, stream)
	record.Report(zap.DebugLevel, "connection", result)
	// Close delivers the end of the input, or else the reset.
	if err := cmp.Or(result.Err, d.session.Close()); err != nil {
		return &CutError{err}
	}
	return nil
}
