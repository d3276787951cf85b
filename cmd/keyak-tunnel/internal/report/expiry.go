package report

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
)

var (
	ownExpiry = prometheus.NewDesc(prefix+"cert_expiry_timestamp_seconds",
		"When the first of a setting's certificates expires.", []string{"setting"}, nil)
	peerExpiry = prometheus.NewDesc(prefix+"peer_cert_expiry_timestamp_seconds",
		"When the first of the certificates of a peer's links expires.", []string{"peer"}, nil)
)

// An expiryCollector asks for the certificates' ends at each scrape, since a renewal makes no event.
type expiryCollector struct {
	mu    sync.Mutex // guards the rest
	own   func() []config.Expiry
	links map[*Link]struct{} // those whose peer has a certificate
}

// WatchExpiries gives the metrics the certificates of the settings that are in force.
func (r *Reporter) WatchExpiries(current func() []config.Expiry) {
	r.expiries.mu.Lock()
	defer r.expiries.mu.Unlock()
	r.expiries.own = current
}

func (c *expiryCollector) add(l *Link) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.links == nil {
		c.links = make(map[*Link]struct{})
	}
	if l.link.PeerName != "" {
		c.links[l] = struct{}{}
	}
}

func (c *expiryCollector) remove(l *Link) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.links, l)
}

func (*expiryCollector) Describe(out chan<- *prometheus.Desc) {
	out <- ownExpiry
	out <- peerExpiry
}

func (c *expiryCollector) Collect(out chan<- prometheus.Metric) {
	c.mu.Lock()
	own, links := c.own, slices.Collect(maps.Keys(c.links))
	c.mu.Unlock()

	type series struct {
		metric *prometheus.Desc
		label  string
	}
	earliest := make(map[series]time.Time)
	note := func(s series, end time.Time) {
		if before, ok := earliest[s]; !ok || end.Before(before) {
			earliest[s] = end
		}
	}
	if own != nil {
		for _, e := range own() {
			note(series{ownExpiry, e.Setting}, e.End)
		}
	}
	for _, l := range links {
		note(series{peerExpiry, l.label}, l.link.PeerEnd())
	}
	for s, end := range earliest {
		out <- prometheus.MustNewConstMetric(s.metric, prometheus.GaugeValue, float64(end.Unix()), s.label)
	}
}
