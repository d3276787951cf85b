package report

import (
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/resume"
)

// A Link writes the log lines and the metrics of one link.
type Link struct {
	reporter *Reporter
	link     *link.Link
	peer     string // in the log
	label    string // in the metrics
	began    time.Time

	mu         sync.Mutex // guards the rest
	away, down bool
}

// LinkUp reports a client's link to server. Down must follow.
func (r *Reporter) LinkUp(server string, up *link.Link, fields ...zap.Field) *Link {
	if up.PeerName != "" {
		fields = append(fields, zap.String("cert_name", up.PeerName))
	}
	return r.linkUp(server, server, up, fields)
}

// ClientLinkUp reports a server's link to the client that section has let in. Down must follow.
func (r *Reporter) ClientLinkUp(client, section string, up *link.Link) *Link {
	var fields []zap.Field
	if up.PeerName != "" {
		fields = append(fields, zap.String("section", section))
	}
	return r.linkUp(client, section, up, fields)
}

func (r *Reporter) linkUp(peer, label string, up *link.Link, fields []zap.Field) *Link {
	l := &Link{reporter: r, link: up, peer: peer, label: label, began: time.Now()}
	if end := up.PeerEnd(); !end.IsZero() {
		fields = append(fields, zap.String("cert_expires", end.UTC().Format(time.RFC3339)))
	}
	r.expiries.add(l)
	state := up.Conn.ConnectionState()
	l.log().Info("link up", append([]zap.Field{
		zap.Stringer("key", state.Peer), zap.String("handshake", state.Pattern), zap.Stringer("cipher", state.Instance),
		zap.String("protocol", state.NegotiatedProtocol), zap.String("carrier", up.Carrier()),
	}, fields...)...)
	r.Metrics.LinksTotal.WithLabelValues(label).Inc()
	r.Metrics.Links.WithLabelValues(label).Inc()
	return l
}

func (l *Link) log() *zap.Logger {
	return l.reporter.Log.With(zap.String("peer", l.peer), zap.Stringer("remote", l.link.Conn.RemoteAddr()))
}

// Event reports a change in the link's connections.
func (l *Link) Event(e resume.Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.down {
		return
	}
	m, log := l.reporter.Metrics, l.log()
	away, resent := zap.Duration("away", e.Duration.Round(time.Millisecond)), zap.Int64("resent", e.Resent)
	m.LinkEvents.WithLabelValues(l.label, e.Kind.String()).Inc()
	m.ResentBytes.WithLabelValues(l.label).Add(float64(e.Resent))
	if e.Kind == resume.Back || e.Kind == resume.GaveUp {
		m.AwaySeconds.WithLabelValues(l.label).Add(e.Duration.Seconds())
		l.setAway(false)
	}
	switch e.Kind {
	case resume.Away:
		l.setAway(true)
		log.Warn("link away", zap.Error(e.Err))
	case resume.Back:
		log.Info("link back", away, resent)
	case resume.OtherServer:
		log.Warn("link unknown to the server that answers; new connections get a new link", away)
	case resume.GaveUp:
		log.Warn("link given up", away, zap.Error(e.Err))
	case resume.Rekeyed:
		log.Info("link rekeyed", resent)
	case resume.RekeyFailed:
		l.reporter.rekeyFailures.Log(log, zap.WarnLevel, "link not rekeyed; retrying", zap.Error(e.Err))
	}
}

// setAway keeps the gauge true. l.mu is held.
func (l *Link) setAway(away bool) {
	switch gauge := l.reporter.Metrics.LinksAway.WithLabelValues(l.label); {
	case away && !l.away:
		gauge.Inc()
	case l.away && !away:
		gauge.Dec()
	}
	l.away = away
}

// Down reports the link's end. cause is nil if that was announced.
func (l *Link) Down(cause error) {
	l.reporter.expiries.remove(l)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.down = true
	l.setAway(false)
	l.reporter.Metrics.Links.WithLabelValues(l.label).Dec()
	if cause == nil {
		l.log().Info("link closed", since(l.began))
	} else {
		l.log().Warn("link down", since(l.began), zap.Error(cause))
	}
}
