package keyakgrpc

import (
	"context"
	"fmt"
	"net"

	"google.golang.org/grpc/credentials"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/netconn"
	"github.com/keyaknet/keyaknet/mux"
)

// SecuredCredentials returns credentials, for a client or a server, for connections
// that a channel already protects: channels themselves, and mux streams and resume
// connections over them. They make no handshake of their own, and refuse any other
// connection. [Peer] and per-RPC credentials work as with [NewCredentials].
func SecuredCredentials() credentials.TransportCredentials { return new(securedCredentials) }

type securedCredentials struct{ protocolInfo }

func (*securedCredentials) ClientHandshake(ctx context.Context, _ string, conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	return adopt(ctx, conn)
}

func (*securedCredentials) ServerHandshake(conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	return adopt(context.Background(), conn)
}

func (c *securedCredentials) Clone() credentials.TransportCredentials {
	clone := *c
	return &clone
}

// adopt returns conn and its peer, once its channel's own handshake is over.
func adopt(ctx context.Context, conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	carrier := conn
	if stream, ok := conn.(*mux.Stream); ok {
		carrier = stream.Session().NetConn()
	}
	var err error
	if ch, ok := carrier.(*channel.Conn); ok {
		err = ch.HandshakeContext(ctx)
	}
	state, secured := channel.StateOf(conn)
	if err == nil && !secured {
		err = fmt.Errorf("keyakgrpc: no channel protects this %T; put one beneath it, or use NewCredentials", conn)
	}
	if err != nil {
		netconn.NewCloser(conn).Reset()
		return nil, nil, handshakeError{err}
	}
	return conn, newAuthInfo(state), nil
}
