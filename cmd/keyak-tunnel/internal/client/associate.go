package client

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"

	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/flow"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/relay"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socks"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
)

var errNotTheVisitor = errors.New("its source is not the application that asked for this SOCKS relay")

// noData is the counter of an association, whose flows count their own bytes.
type noData struct{}

func (noData) BytesSent() uint64     { return 0 }
func (noData) BytesReceived() uint64 { return 0 }

// associate serves SOCKS5's UDP ASSOCIATE, for as long as visitor stays connected.
func (v *visitors) associate(ctx context.Context, record *report.Connection, visitor net.Conn, req socks.Request) {
	defer socket.Finish(visitor)
	conn, err := v.openRelay(visitor, req)
	if err != nil {
		record.Fail(ctx, wire.Refuse(wire.Failed, "UDP ASSOCIATE: %v", err))
		return
	}
	socket.KeepAlive(visitor)
	var relaying sync.WaitGroup
	relaying.Go(func() { v.relayDatagrams(ctx, conn, req.Senders(record.From.Addr())) })

	// Like its flows, an association has nothing that a drain could wait for.
	for _, end := range []context.Context{ctx, v.life.Serving} {
		defer context.AfterFunc(end, func() { visitor.Close() })()
	}
	record.Hold(noData{}, func() { _, err = io.Copy(io.Discard, visitor) })
	_ = conn.Close()
	relaying.Wait()
	result := relay.Result{End: relay.Closed}
	if err != nil && v.life.Serving.Err() == nil {
		result = relay.Failure(ctx, err)
	}
	record.Report(zap.InfoLevel, "association", result)
}

// openRelay listens on the address that visitor has connected to, and answers req.
func (v *visitors) openRelay(visitor net.Conn, req socks.Request) (socket.PacketConn, error) {
	local := socket.AddrPort(visitor.LocalAddr())
	if !local.IsValid() {
		_ = req.Reply(visitor, socks.BadCommand)
		return nil, errors.New("it needs -D on an IP address, not on a Unix socket")
	}
	conn, err := v.network.ListenUDP(endpoint.Addr{Host: local.Addr().String(), UDP: true})
	if err != nil {
		_ = req.Reply(visitor, socks.GeneralFailure)
		return nil, err
	}
	if err := socks.ReplyAssociated(visitor, socket.AddrPort(conn.Addr())); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

// relayDatagrams gives each datagram of senders to the flow for its target, until
// conn is closed.
func (v *visitors) relayDatagrams(ctx context.Context, conn socket.PacketConn, senders *socks.Senders) {
	at := socket.AddrPort(conn.Addr())
	listen := endpoint.Addr{Host: at.Addr().String(), Port: at.Port(), UDP: true}
	flows := flow.NewVisitors(func(key flow.Key) *flow.Flow {
		record := v.reporter.NewConnection("", endpoint.SOCKS, key.Source)
		record.Listen, record.Target = listen, key.Target
		return v.startFlow(ctx, record, key.Reply(conn, socks.DatagramHeader(key.Target)), func() {})
	})
	defer flows.Close()
	for d, err := conn.Receive(); err == nil; d, err = conn.Receive() {
		switch target, data, err := socks.ParseDatagram(d.Data); {
		case !senders.Admit(d.Remote, target):
			v.reporter.DropDatagram(flow.Denied, d.Remote, listen, errNotTheVisitor)
		case err != nil:
			v.reporter.DropDatagram(flow.Malformed, d.Remote, listen, err)
		default:
			flows.Push(flow.Key{Source: d.Remote, Local: d.Local, Target: target}, data)
		}
	}
}
