// Package listen opens the listeners of a server or a client, and accepts from them.
// It logs the troubles that leave a listener working.
package listen

import (
	"io/fs"
	"net"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

// An Opener opens listeners on one network.
type Opener struct {
	network socket.Network
	log     *zap.Logger
	stalls  *report.Throttle
}

// NewOpener returns an opener that writes to log.
func NewOpener(network socket.Network, log *zap.Logger) *Opener {
	return &Opener{network: network, log: log, stalls: report.NewThrottle()}
}

// Plain listens on addr for links or for the admin port. The first listener has the
// primary address. For localhost, a second has the secondary if that can be had.
func (o *Opener) Plain(addr endpoint.Addr) ([]net.Listener, error) {
	listen := func(addr endpoint.Addr) (net.Listener, error) { return o.network.Listen(addr, socket.Plain) }
	first, err := listen(addr.Primary())
	if err != nil {
		return nil, err
	}
	if second := secondary(o.log, addr, first, listen); second != nil {
		return []net.Listener{first, second}, nil
	}
	return []net.Listener{first}, nil
}

// ForVisitors opens the listener of a forward. A Unix socket gets mode.
func (o *Opener) ForVisitors(addr endpoint.Addr, mode fs.FileMode) (socket.Listener, error) {
	ln, err := o.forVisitors(addr.Primary())
	if err != nil {
		return nil, err
	}
	if err := socket.SetMode(addr, mode); err != nil {
		_ = ln.Close()
		return nil, err
	}
	return ln, nil
}

func (o *Opener) forVisitors(addr endpoint.Addr) (socket.Listener, error) {
	if addr.UDP {
		return o.network.ListenUDP(addr)
	}
	return o.network.Listen(addr, socket.Application)
}

// ChangeMode applies a reloaded socket_mode to a forward that listens on addr.
func (o *Opener) ChangeMode(addr endpoint.Addr, mode fs.FileMode) {
	if err := socket.SetMode(addr, mode); err != nil {
		o.log.Warn("cannot apply socket_mode", zap.Error(err))
	}
}

// SecondaryForVisitors opens the secondary address of asked, on the port of primary.
// It returns nil if there is none, or if it cannot be had: many hosts lack IPv6.
func (o *Opener) SecondaryForVisitors(asked endpoint.Addr, primary socket.Listener) socket.Listener {
	return secondary(o.log, asked, primary, o.forVisitors)
}

func secondary[L socket.Listener](log *zap.Logger, asked endpoint.Addr, primary L, listen func(endpoint.Addr) (L, error)) (none L) {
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
		log.Warn("localhost is IPv4 alone, since something else listens on its IPv6 address", zap.Stringer("address", addr))
	default:
		log.Debug("localhost is IPv4 alone", zap.Error(err))
	}
	return none
}

// Accept runs handle for each visitor to ln, until ln is closed.
func (o *Opener) Accept(ln net.Listener, handle func(net.Conn)) {
	socket.Accept(ln, handle, o.AcceptFailed)
}

// AcceptFailed reports a listener's error that will be met by trying again.
func (o *Opener) AcceptFailed(err error) {
	o.stalls.Log(o.log, zap.WarnLevel, "cannot accept a connection; retrying", zap.Error(err))
}
