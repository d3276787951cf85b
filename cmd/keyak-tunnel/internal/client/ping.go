package client

import (
	"context"
	"fmt"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

// A Pong is what a server that accepts the client has shown of itself.
type Pong struct {
	channel.ConnectionState
	Version   string
	Setup     time.Duration // from dialling to the first answer over the link
	RoundTrip time.Duration
}

// Ping makes a link to server, times it and closes it. Its error is a
// [*LinkError].
func Ping(ctx context.Context, cfg *config.Client, network socket.Network, reporter *report.Reporter, server endpoint.LinkAddr) (Pong, error) {
	began := time.Now()
	l, err := newDialler(fixed(cfg), network, reporter).dialServer(ctx, server, true)
	if err != nil {
		return Pong{}, &LinkError{[]error{err}}
	}
	defer l.discard()
	defer l.link.Session.Close()
	pong := Pong{ConnectionState: l.link.Conn.ConnectionState(), Version: l.version, Setup: time.Since(began)}
	ctx, cancel := context.WithTimeout(ctx, cfg.ConnectTimeout)
	defer cancel()
	if pong.RoundTrip, err = l.link.Session.Ping(ctx); err != nil {
		return Pong{}, &LinkError{[]error{fmt.Errorf("%v: %w", server, err)}}
	}
	return pong, nil
}
