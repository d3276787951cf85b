package link

import (
	"context"
	"net"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/ws"
)

// DialCarrier returns a connection to server for a channel to run on, through
// whatever proxy and WebSocket lie on the way. Its Close never waits for the peer.
func DialCarrier(ctx context.Context, cfg *config.Client, network socket.Network, server endpoint.LinkAddr) (conn net.Conn, err error) {
	if proxy := cfg.ProxyFor(server); proxy != nil {
		conn, err = proxy.Dial(ctx, network, server.Addr)
	} else {
		conn, err = socket.DialLink(ctx, network, server.Addr)
	}
	if err != nil {
		return nil, err
	}
	cfg.Congestion.Apply(conn)
	if !server.IsWebSocket() {
		return conn, nil
	}
	return ws.Client(ctx, conn, server, cfg.WebSocket.ClientConfig)
}

// Carrier names what l travels in, or last did: "tcp", "unix", "ws" or "wss".
func (l *Link) Carrier() string { return l.Conn.LocalAddr().Network() }
