package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
	"github.com/keyaknet/keyaknet/resume"
)

// A redialler gives one link of keyak-tunnel/2 its connections.
//
// It tries the link's own address first, and then the other servers: one may be the
// same process by another way, and else it shows that new visitors have somewhere to
// go. What those others say is no evidence about the link's own server.
type redialler struct {
	dialler dialler
	home    endpoint.LinkAddr
	listed  func() *config.Client // the latest config that names home
	secure  channel.Config        // the link's keys, whatever a reload has made of them
	absence *absence
	first   atomic.Pointer[channel.Conn]
	link    atomic.Pointer[link.Link] // nil until it has started

	mu sync.Mutex // guards the rest
	// tried are the other servers that have answered since home last failed. If they
	// answered each attempt, package resume would take the link for lost.
	tried []endpoint.LinkAddr
	// homeErr is how home fared in an attempt that another server answered. It is the
	// result of the next attempt, or the answers of many others would add up likewise.
	homeErr error
}

// startResumable starts a link on conn, which leads to the server of to.
func (d dialler) startResumable(ctx context.Context, cfg *config.Client, to *clientLink, conn *channel.Conn) (*link.Link, error) {
	r := &redialler{dialler: d, home: to.server, listed: to.listed.Load, absence: &to.absence, secure: channel.Config{
		Key: cfg.Key, Peers: []channel.PublicKey{conn.ConnectionState().Peer}, NextProtos: []string{wire.ResumableProtocol},
	}}
	r.first.Store(conn)
	resumable, err := resume.Dial(ctx, r.dial, link.ResumeConfig(&cfg.Common, r.notify))
	if err != nil {
		_ = conn.Reset()
		return nil, err
	}
	l, err := link.Start(mux.Client, resumable, &cfg.Common, d.log)
	r.link.Store(l)
	return l, err
}

func (r *redialler) notify(_ *resume.Conn, e resume.Event) {
	if e.Kind == resume.Back || e.Kind == resume.Rekeyed {
		r.forgetTried()
		r.setHomeErr(nil)
		r.absence.end()
	}
	if l := r.link.Load(); l != nil {
		l.Notify(e)
	}
}

func (r *redialler) dial(ctx context.Context) (*channel.Conn, error) {
	if conn := r.first.Swap(nil); conn != nil {
		return conn, nil
	}
	if err := r.takeHomeErr(); err != nil {
		return nil, err
	}
	cfg := r.dialler.config()
	ctx, cancel := context.WithTimeout(ctx, cfg.ConnectTimeout)
	defer cancel()
	var homeErr error
	conn, errs := socket.Race(ctx, r.candidates(cfg), serverStagger,
		func(ctx context.Context, server endpoint.LinkAddr) (conn *channel.Conn, err error) {
			if server != r.home {
				return r.dialOther(ctx, cfg, server)
			}
			conn, homeErr = r.dialHome(ctx, cfg)
			return conn, homeErr
		}, func(loser *channel.Conn) {
			if loser != nil {
				_ = loser.Reset()
			}
		})
	if homeErr != nil && r.away() {
		r.absence.failed(homeErr)
	}
	switch {
	case errs == nil && r.away():
		r.setHomeErr(homeErr)
	case errs != nil && !errors.Is(ctx.Err(), context.Canceled): // else home has not had its time
		r.forgetTried()
	}
	switch {
	case errs != nil:
		return nil, homeErr
	case conn == nil:
		return nil, fmt.Errorf("%w: another server, which cannot take this link, would give a new one", resume.ErrSessionLost)
	}
	return conn, nil
}

func (r *redialler) dialHome(ctx context.Context, cfg *config.Client) (*channel.Conn, error) {
	if !slices.Contains(cfg.Servers, r.home) { // the link is draining
		former := *cfg
		former.WebSocket.Headers = r.listed().WebSocket.Headers
		cfg = &former
	}
	conn, err := r.dialler.connect(ctx, cfg, r.home, r.secure)
	switch {
	case err == nil:
	case errors.Is(ctx.Err(), context.Canceled):
		err = fmt.Errorf("%v has not answered: %w", r.home, context.DeadlineExceeded)
	case isMismatch(err) && !errors.Is(err, channel.ErrRefused):
		err = fmt.Errorf("%w: %w", resume.ErrSessionLost, err)
	}
	return conn, err
}

// dialOther tries a server other than home. It returns neither a connection nor an
// error for one that cannot take this link, as it has another key or does not resume,
// but that would serve the visitors who now wait.
func (r *redialler) dialOther(ctx context.Context, cfg *config.Client, server endpoint.LinkAddr) (*channel.Conn, error) {
	conn, err := r.dialler.connect(ctx, cfg, server, r.secure)
	if isMismatch(err) && r.away() && r.link.Load().Lost.Err() == nil {
		var probe *channel.Conn
		if probe, err = r.dialler.connect(ctx, cfg, server, newLinkConfig(cfg)); err == nil {
			_ = probe.Reset()
		}
	}
	if err == nil || isMismatch(err) {
		r.markTried(server)
	}
	return conn, err
}

// isMismatch reports whether a server has answered, with other keys or protocols.
func isMismatch(err error) bool {
	return link.Reason(err) == link.ReasonKeys || errors.Is(err, channel.ErrNoCommonProtocol)
}

func (r *redialler) away() bool {
	l := r.link.Load()
	return l != nil && l.Away()
}

func (r *redialler) candidates(cfg *config.Client) []endpoint.LinkAddr {
	r.mu.Lock()
	defer r.mu.Unlock()
	servers := []endpoint.LinkAddr{r.home}
	for _, server := range cfg.Servers {
		if server != r.home && !slices.Contains(r.tried, server) {
			servers = append(servers, server)
		}
	}
	return servers
}

func (r *redialler) markTried(server endpoint.LinkAddr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tried = append(r.tried, server)
}

func (r *redialler) forgetTried() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tried = nil
}

func (r *redialler) setHomeErr(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.homeErr = err
}

func (r *redialler) takeHomeErr() (err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	err, r.homeErr = r.homeErr, nil
	return err
}
