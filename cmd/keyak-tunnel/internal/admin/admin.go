// Package admin serves a tunnel's metrics and its health and readiness checks.
package admin

import (
	"fmt"
	"net/http"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/net/netutil"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/listen"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

// These keep the port from using up the descriptors that the tunnel needs.
const (
	maxClients  = 64
	ioTimeout   = 10 * time.Second
	maxRequest  = 16 << 10
	idleTimeout = time.Minute
)

// A Port is the admin port. The zero Port listens nowhere.
type Port struct {
	addr    endpoint.Addr
	server  http.Server
	serving sync.WaitGroup
}

// Open answers on addr, unless that is zero, until Close. ready returns why the tunnel
// cannot take connections, if it cannot.
func (p *Port) Open(addr endpoint.Addr, opener *listen.Opener, reporter *report.Reporter, ready func() error) error {
	if addr == (endpoint.Addr{}) {
		return nil
	}
	listeners, err := opener.Plain(addr)
	if err != nil {
		return fmt.Errorf("admin address: %w", err)
	}
	routes := http.NewServeMux()
	routes.Handle("GET /metrics", reporter.Metrics)
	routes.Handle("GET /healthz", check(func() error { return nil }))
	routes.Handle("GET /readyz", check(ready))
	errorLog, _ := zap.NewStdLogAt(reporter.Log, zap.DebugLevel) // fails only for an unknown level
	p.addr = socket.Bound(addr, listeners[0])
	p.server = http.Server{
		Handler: routes, ErrorLog: errorLog, MaxHeaderBytes: maxRequest,
		ReadTimeout: ioTimeout, WriteTimeout: ioTimeout, IdleTimeout: idleTimeout,
	}
	for _, ln := range listeners {
		p.serving.Go(func() {
			_ = p.server.Serve(netutil.LimitListener(ln, maxClients)) // it outlasts a lack of descriptors
		})
	}
	reporter.Log.Info("admin listening", zap.Stringer("address", p.addr))
	return nil
}

// Addr returns where p listens.
func (p *Port) Addr() endpoint.Addr { return p.addr }

// Close returns when p listens no more.
func (p *Port) Close() {
	_ = p.server.Close()
	p.serving.Wait()
}

func check(probe func() error) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if err := probe(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "ok")
	}
}
