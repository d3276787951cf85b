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
	"github.com/keyaknet/keyaknet/internal/pki"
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

func (r *refusalLog) linkRefused(remote net.Addr, id config.ClientID, why error) {
	who := zap.Stringer("key", id.Key)
	if id.CertName != "" {
		who = zap.String("peer", id.CertName)
	}
	r.reporter.Metrics.LinkFailures.WithLabelValues(link.Reason(why)).Inc()
	r.mismatches.Log(r.reporter.Log, zap.WarnLevel, "link refused", zap.Stringer("remote", remote), who, zap.Error(why))
}

func (r *refusalLog) handshakeFailed(remote net.Addr, err error) {
	if errors.Is(err, errHealthCheck) {
		return
	}
	from := zap.Stringer("remote", remote)
	reason := link.Reason(err)
	r.reporter.Metrics.LinkFailures.WithLabelValues(reason).Inc()
	refusal, certified := errors.AsType[*pki.Error](err)
	switch untrusted, ok := errors.AsType[*channel.UntrustedPeerError](err); {
	case certified:
		r.unknownKeys.Log(r.reporter.Log, zap.WarnLevel, "client refused", from, zap.Error(explainCertificate(refusal)))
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
	if len(r.config().PeerNames) > 0 {
		return fmt.Errorf("%w, and the client showed no certificate; give it cert and cert_key, or add a [[peer]] with its key", errUnknownKey)
	}
	return fmt.Errorf("%w; to accept it, add --peer %v, or a [[peer]] with that key", errUnknownKey, key)
}

func explainCertificate(refusal *pki.Error) error {
	switch refusal.Reason {
	case pki.WrongName:
		return fmt.Errorf("%w; to accept it, add its name with --peer-name, or to a [[peer]]'s cert_name", refusal)
	case pki.UnknownAuthority:
		return fmt.Errorf("%w (roots go in ca)", refusal)
	}
	return refusal
}
