package report

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

const prefix = "keyak_tunnel_"

// Metrics are the figures of one server or client. Every label comes from the
// configuration or from a fixed set, so no peer can add a series.
type Metrics struct {
	Links            *prometheus.GaugeVec
	LinksTotal       *prometheus.CounterVec
	LinkFailures     *prometheus.CounterVec
	LinksAway        *prometheus.GaugeVec
	LinkEvents       *prometheus.CounterVec
	AwaySeconds      *prometheus.CounterVec
	ResentBytes      *prometheus.CounterVec
	Listeners        *prometheus.GaugeVec
	Connections      *prometheus.GaugeVec
	ConnectionsTotal *prometheus.CounterVec
	Bytes            *prometheus.CounterVec
	DatagramsDropped *prometheus.CounterVec
	Reloads          *prometheus.CounterVec

	// Refresh brings the figures up to date with the open connections.
	Refresh func()

	registry *prometheus.Registry
}

// newMetrics returns metrics in a registry of their own.
func newMetrics(version string, refresh func()) *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	gauge := func(name, help string, labels ...string) *prometheus.GaugeVec {
		return promauto.With(registry).NewGaugeVec(prometheus.GaugeOpts{Name: prefix + name, Help: help}, labels)
	}
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return promauto.With(registry).NewCounterVec(prometheus.CounterOpts{Name: prefix + name, Help: help}, labels)
	}
	gauge("build_info", "Always 1.", "version").WithLabelValues(version).Set(1)
	return &Metrics{
		Links:            gauge("links", "Links that are up or away.", "peer"),
		LinksTotal:       counter("links_total", "Links that have come up.", "peer"),
		LinkFailures:     counter("link_failures_total", "Attempts at a link that failed.", "reason"),
		LinksAway:        gauge("links_away", "Links that wait for a connection that works.", "peer"),
		LinkEvents:       counter("link_events_total", "Times that a link went away, came back, was given up or was rekeyed.", "peer", "event"),
		AwaySeconds:      counter("link_away_seconds_total", "The length of the absences that are over.", "peer"),
		ResentBytes:      counter("link_resent_bytes_total", "Bytes that were sent again on a link's next connection.", "peer"),
		Listeners:        gauge("reverse_listeners", "Reverse forwards that are listening.", "peer"),
		Connections:      gauge("connections", "Forwarded connections that are open.", "peer", "mode"),
		ConnectionsTotal: counter("connections_total", "Connections that have ended or were refused.", "peer", "mode", "end"),
		Bytes:            counter("bytes_total", "Bytes that connections have carried, into the tunnel (sent) or out of it (received).", "peer", "direction"),
		DatagramsDropped: counter("datagrams_dropped_total", "UDP datagrams that this end has dropped.", "reason"),
		Reloads:          counter("reloads_total", "Reloads of the configuration.", "result"),
		Refresh:          refresh,
		registry:         registry,
	}
}

// CountDroppedLogLines adds the counter whose value total returns.
func (m *Metrics) CountDroppedLogLines(total func() uint64) {
	promauto.With(m.registry).NewCounterFunc(
		prometheus.CounterOpts{Name: prefix + "log_lines_dropped_total", Help: "Log lines that were lost because standard error was not read."},
		func() float64 { return float64(total()) })
}

// ServeHTTP answers with the figures as they are now.
func (m *Metrics) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	m.Refresh()
	promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{}).ServeHTTP(w, r)
}
