package server

import (
	"errors"
	"fmt"
	"net"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
)

var errUnknownKey = errors.New("no peer has this key")

// A refusalLog reports the clients that got no link.
type refusalLog struct {
	reporter *report.Reporter
	config   func() *config.Server

	// Each is throttled by itself, so that scanners cannot drown the line that
	// gives a key to add.
	unknownKeys, mismatches, strangers *report.Throttle
}

func newRefusalLog(reporter *report.Reporter, config func() *config.Server) *refusalLog {
	return &refusalLog{reporter, config, report.NewThrottle(), report.NewThrottle(), report.NewThrottle()}
}

func (r *refusalLog) linkRefused(remote net.Addr, key channel.PublicKey, why error) {
	r.reporter.Metrics.LinkFailures.WithLabelValues(link.Reason(why)).Inc()
	r.mismatches.Log(r.reporter.Log, zap.WarnLevel, "link refused", zap.Stringer("remote", remote), zap.Stringer("key", key), zap.Error(why))
}

func (r *refusalLog) handshakeFailed(remote net.Addr, err error) {
	if errors.Is(err, errHealthCheck) {
		return
	}
	from := zap.Stringer("remote", remote)
	reason := link.Reason(err)
	r.reporter.Metrics.LinkFailures.WithLabelValues(reason).Inc()
	switch untrusted, ok := errors.AsType[*channel.UntrustedPeerError](err); {
	case ok:
		r.unknownKeys.Log(r.reporter.Log, zap.WarnLevel, "client refused", from, zap.Stringer("key", untrusted.Key), zap.Error(r.explainUnknown(untrusted.Key)))
	case reason == link.ReasonKeys:
		r.mismatches.Log(r.reporter.Log, zap.WarnLevel, "handshake failed", from, zap.Error(err))
	default:
		r.strangers.Log(r.reporter.Log, zap.InfoLevel, "handshake failed", from, zap.Error(err))
	}
}

func (r *refusalLog) explainUnknown(key channel.PublicKey) error {
	if name, ok := r.config().Mistaken[key]; ok {
		return fmt.Errorf("the key given for %s is what this client uses as its private key; make a new key at the client, and give this server only its public half", name)
	}
	return fmt.Errorf("%w; to accept it, add --peer %v, or a [[peer]] with that key", errUnknownKey, key)
}
