package client

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/relay"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/resume"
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
	d, failure := newDialler(cfg, n.Env).dialAny(ctx, len(cfg.Servers) > 1)
	if failure != nil {
		return failure
	}
	defer d.discard()
	defer context.AfterFunc(n.Linked, d.Reset)()
	d.Watch(func(e resume.Event) { n.Log.Debug("link event", zap.Stringer("event", e.Kind), zap.Error(e.Err)) })
	record := n.NewConnection(d.server.String(), endpoint.Stdio, netip.AddrPort{})
	record.Target = target
	pending, err := request.Start(ctx, d.Link, wire.Message{Type: wire.Connect, Address: target.String()})
	if err != nil {
		return &CutError{err}
	}
	awaitReply := sync.OnceValues(pending.Reply)
	if !d.Resumable() { // else the input follows the request at once
		if _, err := awaitReply(); err != nil {
			return d.notConnected(err)
		}
	}
	defer context.AfterFunc(ctx, func() {
		time.AfterFunc(cfg.DrainTimeout, func() { n.Cut(node.ErrDrainLimit) })
	})()
	result := relay.Pipe(n.Alive, in, out, pending.Stream, func() error {
		_, err := awaitReply()
		return err
	})
	if _, err := awaitReply(); err != nil && !errors.Is(err, net.ErrClosed) { // which is Pipe's own reset
		return d.notConnected(err)
	}
	record.Report(zap.DebugLevel, "connection", result)
	if err := cmp.Or(result.Err, d.close(n.Linked, result.Err == nil)); err != nil {
		return &CutError{err}
	}
	return nil
}

// notConnected closes the link of a request that err has ended.
func (d *dialled) notConnected(err error) error {
	if refusal, ok := errors.AsType[*wire.Refusal](err); ok {
		d.Session.Close()
		return refusal
	}
	return &CutError{err}
}

// close delivers the end of the input, or else the reset. Only the former is worth
// waiting out an outage.
func (d *dialled) close(ctx context.Context, finished bool) error {
	switch {
	case finished && d.Resumable():
		return d.Session.Shutdown(ctx)
	case d.Away():
		return nil
	}
	return d.Session.Close()
}
