// Package admin serves a tunnel's metrics and its health and readiness checks.
package admin

import (
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.uber.org/zap"
	"golang.org/x/net/netutil"
)

// These keep the port from using up the descriptors that the tunnel needs.
const (
	maxClients  = 64
	ioTimeout   = 10 * time.Second
	maxRequest  = 16 << 10
	idleTimeout = time.Minute
)

// Serve answers on ln until stop is called. ready returns why the tunnel cannot
// take connections, if it cannot.
func Serve(ln net.Listener, m *Metrics, ready func() error, log *zap.Logger) (stop func()) {
	routes := http.NewServeMux()
	metrics := promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{})
	routes.HandleFunc("GET /metrics", func(w http.ResponseWriter, r *http.Request) {
		if m.Refresh != nil {
			m.Refresh()
		}
		metrics.ServeHTTP(w, r)
	})
	routes.Handle("GET /healthz", check(func() error { return nil }))
	routes.Handle("GET /readyz", check(ready))
	errorLog, _ := zap.NewStdLogAt(log, zap.DebugLevel) // fails only for an unknown level
	server := &http.Server{
		Handler: routes, ErrorLog: errorLog, MaxHeaderBytes: maxRequest,
		ReadTimeout: ioTimeout, WriteTimeout: ioTimeout, IdleTimeout: idleTimeout,
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = server.Serve(netutil.LimitListener(ln, maxClients)) // it outlasts a lack of descriptors
	}()
	return func() {
		_ = server.Close()
		<-done
	}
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
