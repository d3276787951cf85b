package client

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/internal/route"
	"github.com/keyaknet/keyaknet/mux"
	"github.com/keyaknet/keyaknet/resume"
)

var errNotListed = route.NoServer(errors.New("a reload removed the address"))

// routeName is what a [route.Route] calls server. It may hold a secret.
func routeName(server endpoint.LinkAddr) string { return server.String() + "?" + server.Query }

// startResumable starts l on conn, which has come by way of taken. Package resume decides
// when to dial again, and which of the servers.
func (d dialler) startResumable(ctx context.Context, cfg *config.Client, l *clientLink, conn *channel.Conn, taken route.Route) (*link.Link, error) {
	server := conn.ConnectionState()
	var begun atomic.Bool
	dial := func(ctx context.Context) (*channel.Conn, error) {
		if begun.Swap(true) {
			return d.redial(ctx, l, rejoinConfig(cfg, d.config(), server))
		}
		route.FromContext(ctx).Note(func(r *route.Route) { *r = taken })
		return conn, nil
	}
	owner := route.OwnerOf(ctx)
	owner.Servers = func() (names []string) {
		for _, server := range d.config().Servers {
			names = append(names, routeName(server))
		}
		return names
	}
	var started atomic.Pointer[link.Link]
	resumable, err := resume.Dial(route.WithOwner(ctx, owner), dial, link.ResumeConfig(&cfg.Common, func(_ *resume.Conn, e resume.Event) {
		if l := started.Load(); l != nil {
			l.Notify(e)
		}
	}))
	if err != nil {
		_ = conn.Reset()
		return nil, err
	}
	running, err := link.Start(mux.Client, resumable, &cfg.Common, d.log)
	started.Store(running)
	return running, err
}

// rejoinConfig is for a further connection of a link to server, which began under first. The link
// keeps its keys, whatever a reload makes of them, and its certificates are those of now.
func rejoinConfig(first, now *config.Client, server channel.ConnectionState) channel.Config {
	secure := channel.Config{Key: first.Key, Certificate: cmp.Or(now.Certificate, first.Certificate), NextProtos: []string{wire.ResumableProtocol}}
	if server.PeerName == "" {
		secure.Peers = []channel.PublicKey{server.Peer}
	} else {
		secure.Authority, secure.PeerNames = now.Authority(), now.PeerNames
	}
	return secure
}

// redial makes a connection for l to the server that ctx names.
func (d dialler) redial(ctx context.Context, l *clientLink, secure channel.Config) (*channel.Conn, error) {
	cfg, name := *d.config(), route.FromContext(ctx).Taken().Server
	isNamed := func(server endpoint.LinkAddr) bool { return routeName(server) == name }
	if !slices.ContainsFunc(cfg.Servers, isNamed) { // the link is draining
		former := l.listed.Load()
		cfg.Servers, cfg.WebSocket.Headers = former.Servers, former.WebSocket.Headers
	}
	i := slices.IndexFunc(cfg.Servers, isNamed)
	if i < 0 {
		return nil, errNotListed
	}
	ctx, cancel := context.WithTimeout(ctx, cfg.ConnectTimeout)
	defer cancel()
	conn, err := d.connect(ctx, &cfg, cfg.Servers[i], secure)
	return conn, explainTimeout(err, &cfg)
}
