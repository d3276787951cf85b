package report

import (
	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/link"
	"github.com/keyaknet/keyaknet/internal/rawsock"
)

// Status returns what both roles know of themselves. notReady comes from Ready.
// names, which may be nil, has the peers' present names.
func (r *Reporter) Status(role string, key channel.PublicKey, notReady error, names map[channel.PublicKey]string) *control.Status {
	s := &control.Status{
		Role: role, Version: r.Version, Key: key.String(), Uptime: control.Since(r.began),
		Ready: notReady == nil, Connections: r.open.status(names),
	}
	if notReady != nil {
		s.Problem = notReady.Error()
	}
	return s
}

// CertificateStatus describes an end's own certificates and roots.
func CertificateStatus(expiries []config.Expiry) (certs []control.Certificate) {
	for _, e := range expiries {
		c := control.Certificate{Setting: e.Setting, Name: e.Name, Expires: e.End.UTC()}
		if e.Problem != nil {
			c.Problem = e.Problem.Error()
		}
		certs = append(certs, c)
	}
	return certs
}

// LinkStatus describes l. version is the other end's. leaving says that this end
// gives l nothing new.
func LinkStatus(l *link.Link, peer, version string, leaving bool) control.Link {
	s := control.Link{
		Peer: peer, Address: l.Conn.RemoteAddr().String(), Carrier: l.Carrier(), Congestion: rawsock.Congestion(l.Conn),
		Protocol: l.Conn.ConnectionState().NegotiatedProtocol, Version: version, State: control.LinkUp,
		Age: control.InSeconds(l.Age()), RoundTrip: control.InSeconds(l.Session.RoundTrip()), Bytes: readCounter(l.Session),
	}
	s.CertName, s.CertExpires = l.PeerName, l.PeerEnd().UTC()
	if since := l.AwaySince(); !since.IsZero() {
		s.State, s.Away = control.LinkAway, control.Since(since)
	} else if leaving || l.Draining() {
		s.State = control.LinkDraining
	}
	return s
}

// ForwardStatus describes an open forward. target is zero if this end does not know it.
func ForwardStatus(mode endpoint.Mode, listen, target endpoint.Addr) control.Forward {
	return control.Forward{Mode: mode.String(), Network: network(listen, target), Listen: bare(listen), Target: bare(target), Open: true}
}

func network(listen, target endpoint.Addr) string {
	if listen.UDP || target.UDP {
		return control.UDP
	}
	return control.TCP
}

// bare is empty for a zero Addr.
func bare(a endpoint.Addr) string {
	a.UDP = false
	return text(a)
}

// text is empty for a zero value.
func text[T printable](value T) string {
	var zero T
	if value == zero {
		return ""
	}
	return value.String()
}
