package node

import (
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/resume"
)

// A LinkReport writes the log lines and the metrics of one link.
type LinkReport struct {
	node  *Node
	link  *link.Link
	peer  string
	began time.Time

	mu         sync.Mutex // guards the rest
	away, down bool
}

// LinkUp reports a link. Down must follow.
func (n *Node) LinkUp(peer string, l *link.Link, fields ...zap.Field) *LinkReport {
	r := &LinkReport{node: n, link: l, peer: peer, began: time.Now()}
	state := l.Conn.ConnectionState()
	r.log().Info("link up", append([]zap.Field{
		zap.Stringer("key", state.Peer), zap.String("handshake", state.Pattern), zap.Stringer("cipher", state.Instance),
		zap.String("protocol", state.NegotiatedProtocol), zap.String("carrier", l.Carrier()),
	}, fields...)...)
	n.Metrics.LinksTotal.WithLabelValues(peer).Inc()
	n.Metrics.Links.WithLabelValues(peer).Inc()
	return r
}

func (r *LinkReport) log() *zap.Logger {
	return r.node.Log.With(zap.String("peer", r.peer), zap.Stringer("remote", r.link.Conn.RemoteAddr()))
}

// Event reports a change in the link's connections.
func (r *LinkReport) Event(e resume.Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.down {
		return
	}
	m, log := r.node.Metrics, r.log()
	away, resent := zap.Duration("away", e.Duration.Round(time.Millisecond)), zap.Int64("resent", e.Resent)
	m.LinkEvents.WithLabelValues(r.peer, e.Kind.String()).Inc()
	m.ResentBytes.WithLabelValues(r.peer).Add(float64(e.Resent))
	if e.Kind == resume.Back || e.Kind == resume.GaveUp {
		m.AwaySeconds.WithLabelValues(r.peer).Add(e.Duration.Seconds())
		r.setAway(false)
	}
	switch e.Kind {
	case resume.Away:
		r.setAway(true)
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
		r.node.rekeyFailures.Log(log, zap.WarnLevel, "link not rekeyed; retrying", zap.Error(e.Err))
	}
}

// setAway keeps the gauge true. r.mu is held.
func (r *LinkReport) setAway(away bool) {
	switch gauge := r.node.Metrics.LinksAway.WithLabelValues(r.peer); {
	case away && !r.away:
		gauge.Inc()
	case r.away && !away:
		gauge.Dec()
	}
	r.away = away
}

// Down reports the link's end. cause is nil if that was announced.
func (r *LinkReport) Down(cause error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.down = true
	r.setAway(false)
	r.node.Metrics.Links.WithLabelValues(r.peer).Dec()
	if cause == nil {
		r.log().Info("link closed", since(r.began))
	} else {
		r.log().Warn("link down", since(r.began), zap.Error(cause))
	}
}
