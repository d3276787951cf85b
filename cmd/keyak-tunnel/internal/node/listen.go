package node

import (
	"io/fs"
	"net"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

// ListenForVisitors opens the listener of a forward. A Unix socket gets mode.
func (n *Node) ListenForVisitors(addr endpoint.Addr, mode fs.FileMode) (socket.Listener, error) {
	ln, err := n.listenForVisitors(addr.Primary())
	if err != nil {
		return nil, err
	}
	if err := socket.SetMode(addr, mode); err != nil {
		_ = ln.Close()
		return nil, err
	}
	return ln, nil
}

func (n *Node) listenForVisitors(addr endpoint.Addr) (socket.Listener, error) {
	if addr.UDP {
		return n.Network.ListenUDP(addr)
	}
	return n.Network.Listen(addr, socket.Application)
}

// ChangeMode applies a reloaded socket_mode to a forward that listens on addr.
func (n *Node) ChangeMode(addr endpoint.Addr, mode fs.FileMode) {
	if err := socket.SetMode(addr, mode); err != nil {
		n.Log.Warn("cannot apply socket_mode", zap.Error(err))
	}
}

// ListenSecondary opens the secondary address of asked, on the port of primary.
// It returns nil if there is none, or if it cannot be had: many hosts lack IPv6.
func (n *Node) ListenSecondary(asked endpoint.Addr, primary net.Listener, role socket.Role) net.Listener {
	return listenSecondary(n, asked, primary, func(addr endpoint.Addr) (net.Listener, error) { return n.Network.Listen(addr, role) })
}

// ListenSecondaryForVisitors is ListenSecondary for a forward.
func (n *Node) ListenSecondaryForVisitors(asked endpoint.Addr, primary socket.Listener) socket.Listener {
	return listenSecondary(n, asked, primary, n.listenForVisitors)
}

func listenSecondary[L socket.Listener](n *Node, asked endpoint.Addr, primary L, listen func(endpoint.Addr) (L, error)) (none L) {
	addr, ok := asked.Secondary()
	if !ok {
		return none
	}
	addr.Port = socket.AddrPort(primary.Addr()).Port()
	ln, err := listen(addr)
	switch {
	case err == nil:
		return ln
	case socket.IsInUse(err):
		n.Log.Warn("localhost is IPv4 alone, since something else listens on its IPv6 address", zap.Stringer("address", addr))
	default:
		n.Log.Debug("localhost is IPv4 alone", zap.Error(err))
	}
	return none
}

// Accept runs handle for each visitor to ln, until ln is closed.
func (n *Node) Accept(ln net.Listener, handle func(net.Conn)) {
	socket.Accept(ln, handle, n.AcceptFailed)
}

// AcceptFailed reports a listener's error that will be met by trying again.
func (n *Node) AcceptFailed(err error) {
	n.stalls.Log(n.Log, zap.WarnLevel, "cannot accept a connection; retrying", zap.Error(err))
}
