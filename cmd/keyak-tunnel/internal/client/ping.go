package client

import (
	"context"
	"fmt"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/node"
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
func Ping(ctx context.Context, cfg *config.Client, env node.Env, server endpoint.LinkAddr) (Pong, error) {
	began := time.Now()
	d, err := newDialler(cfg, node.New(env).Env).dialServer(ctx, server, true)
	if err != nil {
		return Pong{}, &LinkError{[]error{err}}
	}
	defer d.discard()
	defer d.Session.Close()
	pong := Pong{ConnectionState: d.Conn.ConnectionState(), Version: d.version, Setup: time.Since(began)}
	ctx, cancel := context.WithTimeout(ctx, cfg.ConnectTimeout)
	defer cancel()
	if pong.RoundTrip, err = d.Session.Ping(ctx); err != nil {
		return Pong{}, &LinkError{[]error{fmt.Errorf("%v: %w", server, err)}}
	}
	return pong, nil
}
