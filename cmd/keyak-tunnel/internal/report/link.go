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
	peer     string
	began    time.Time

	mu         sync.Mutex // guards the rest
	away, down bool
}

// LinkUp reports a link. Down must follow.
func (r *Reporter) LinkUp(peer string, up *link.Link, fields ...zap.Field) *Link {
	l := &Link{reporter: r, link: up, peer: peer, began: time.Now()}
	state := up.Conn.ConnectionState()
	l.log().Info("link up", append([]zap.Field{
		zap.Stringer("key", state.Peer), zap.String("handshake", state.Pattern), zap.Stringer("cipher", state.Instance),
		zap.String("protocol", state.NegotiatedProtocol), zap.String("carrier", up.Carrier()),
	}, fields...)...)
	r.Metrics.LinksTotal.WithLabelValues(peer).Inc()
	r.Metrics.Links.WithLabelValues(peer).Inc()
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
	m.LinkEvents.WithLabelValues(l.peer, e.Kind.String()).Inc()
	m.ResentBytes.WithLabelValues(l.peer).Add(float64(e.Resent))
	if e.Kind == resume.Back || e.Kind == resume.GaveUp {
		m.AwaySeconds.WithLabelValues(l.peer).Add(e.Duration.Seconds())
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
	switch gauge := l.reporter.Metrics.LinksAway.WithLabelValues(l.peer); {
	case away && !l.away:
		gauge.Inc()
	case l.away && !away:
		gauge.Dec()
	}
	l.away = away
}

// Down reports the link's end. cause is nil if that was announced.
func (l *Link) Down(cause error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.down = true
	l.setAway(false)
	l.reporter.Metrics.Links.WithLabelValues(l.peer).Dec()
	if cause == nil {
		l.log().Info("link closed", since(l.began))
	} else {
		l.log().Warn("link down", since(l.began), zap.Error(cause))
	}
}
