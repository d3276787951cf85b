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
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/lifecycle"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/relay"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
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
func Stdio(ctx context.Context, cfg *config.Client, network socket.Network, reporter *report.Reporter, target endpoint.Addr, in io.Reader, out io.WriteCloser) error {
	life := lifecycle.New()
	l, err := newDialler(fixed(cfg), network, reporter).dialAny(ctx, len(cfg.Servers) > 1)
	if err != nil {
		return err
	}
	defer l.discard()
	defer context.AfterFunc(life.Linked, l.link.Reset)()
	l.link.Watch(func(e resume.Event) {
		reporter.Log.Debug("link event", zap.Stringer("event", e.Kind), zap.Error(e.Err))
	})
	record := reporter.NewConnection(l.server.String(), endpoint.Stdio, netip.AddrPort{})
	record.Target = target
	pending, err := request.Start(ctx, l.link, wire.Message{Type: wire.Connect, Address: target.String()})
	if err != nil {
		return &CutError{err}
	}
	awaitReply := sync.OnceValues(pending.Reply)
	if !l.link.Resumable() { // else the input follows the request at once
		if _, err := awaitReply(); err != nil {
			return l.notConnected(err)
		}
	}
	defer context.AfterFunc(ctx, func() {
		time.AfterFunc(cfg.DrainTimeout, func() { life.Cut(lifecycle.ErrDrainLimit) })
	})()
	result := relay.Pipe(life.Alive, in, out, pending.Stream, func() error {
		_, err := awaitReply()
		return err
	})
	if _, err := awaitReply(); err != nil && !errors.Is(err, net.ErrClosed) { // which is Pipe's own reset
		return l.notConnected(err)
	}
	record.Report(zap.DebugLevel, "connection", result)
	if err := cmp.Or(result.Err, l.close(life.Linked, result.Err == nil)); err != nil {
		return &CutError{cmp.Or(l.link.Expired(), err)}
	}
	return nil
}

// notConnected closes the link of a request that err has ended.
func (l *clientLink) notConnected(err error) error {
	if refusal, ok := errors.AsType[*wire.Refusal](err); ok {
		l.link.Session.Close()
		return refusal
	}
	return &CutError{err}
}

// close delivers the end of the input, or else the reset. Only the former is worth
// waiting out an outage.
func (l *clientLink) close(ctx context.Context, finished bool) error {
	switch {
	case finished && l.link.Resumable():
		return l.link.Session.Shutdown(ctx)
	case l.link.Away():
		return nil
	}
	return l.link.Session.Close()
}
