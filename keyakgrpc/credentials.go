package keyakgrpc

import (
	"context"
	"errors"
	"io"
	"net"

	"google.golang.org/grpc/credentials"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/admission"
)

const protocolName = "keyaknet"

// NewCredentials returns credentials for a client or a server, with a copy of
// cfg. A fault in cfg fails each handshake.
//
// A server's failed handshakes go to cfg.HandshakeFailed or cfg.Logger, as a
// listener's do, and cfg.MaxHandshakes bounds those under way in the same manner.
// Since gRPC goes on accepting, up to 1024 more connections wait for a place, and
// past that the oldest is dropped.
func NewCredentials(cfg *channel.Config) credentials.TransportCredentials {
	var places int
	if cfg = cfg.Clone(); cfg != nil {
		cfg.Logger, places = admission.Sampled(cfg.Logger), cfg.MaxHandshakes
	}
	return &transportCredentials{cfg: cfg, pending: admission.NewQueue(places)}
}

type transportCredentials struct {
	protocolInfo
	cfg     *channel.Config // never changed, so clones share it
	pending *admission.Queue
}

func (c *transportCredentials) ClientHandshake(ctx context.Context, _ string, raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	conn := channel.Client(raw, c.cfg)
	if err := conn.HandshakeContext(ctx); err != nil {
		conn.Close()
		if ctx.Err() != nil {
			return nil, nil, ctx.Err()
		}
		return nil, nil, handshakeError{err}
	}
	return conn, newAuthInfo(conn.ConnectionState()), nil
}

// ServerHandshake also runs under the deadline that gRPC has set on raw.
func (c *transportCredentials) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	conn := channel.Server(raw, c.cfg)
	if err := conn.Admit(c.pending); err != nil {
		conn.Close()
		c.report(raw.RemoteAddr(), err)
		if errors.Is(err, channel.ErrTruncated) {
			err = io.EOF // gRPC's word for a prober that left, which it does not log
		}
		return nil, nil, err
	}
	return conn, newAuthInfo(conn.ConnectionState()), nil
}

// report tells the operator of a failed handshake, as gRPC by default does not.
func (c *transportCredentials) report(remote net.Addr, err error) {
	switch {
	case c.cfg == nil:
	case c.cfg.HandshakeFailed != nil:
		c.cfg.HandshakeFailed(remote, err)
	default:
		_, unknownKey := errors.AsType[*channel.UntrustedPeerError](err)
		admission.LogFailure(c.cfg.Logger, remote, err, unknownKey)
	}
}

func (c *transportCredentials) Clone() credentials.TransportCredentials {
	clone := *c
	return &clone
}

// protocolInfo is the part that both kinds of credentials share.
type protocolInfo struct{ serverName string }

func (p *protocolInfo) Info() credentials.ProtocolInfo {
	return credentials.ProtocolInfo{SecurityProtocol: protocolName, ServerName: p.serverName} //nolint:staticcheck // deprecated, but gRPC still reads it
}

// OverrideServerName sets only the :authority header of calls.
func (p *protocolInfo) OverrideServerName(name string) error {
	p.serverName = name
	return nil
}

// A handshakeError tells gRPC whether another attempt may succeed. gRPC asks
// the outermost error alone, and takes one without the method for temporary.
type handshakeError struct{ error }

func (e handshakeError) Unwrap() error { return e.error }

// Temporary is true for a fault of the link, and false where one of the ends
// needs another config.
func (e handshakeError) Temporary() bool {
	_, ofNetwork := errors.AsType[net.Error](e.error)
	return ofNetwork || errors.Is(e.error, io.ErrClosedPipe) ||
		errors.Is(e.error, channel.ErrTruncated) || errors.Is(e.error, channel.ErrForged)
}
