package client

import (
	"context"
	"net"
	"sync/atomic"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/lifecycle"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/mux"
)

// maxLinksTried bounds a visitor's wait while links keep failing under it.
const maxLinksTried = 3

// visitors takes those who come to -L and -D to their targets.
type visitors struct {
	ledger    *ledger
	awaitLink linkSource
	network   socket.Network
	life      *lifecycle.Stages
	reporter  *report.Reporter

	surplus atomic.Int64 // SOCKS visitors beyond the limit, kept only to say so
}

// serve serves one connection to a -L or -D listener.
func (v *visitors) serve(visitor net.Conn, f *forward) {
	record := v.reporter.NewConnection("", f.Mode, socket.AddrPort(visitor.RemoteAddr()))
	record.Listen, record.Target = f.bound, f.Target
	visit := v.ledger.admitVisitor(f, record)
	if visit == nil {
		visitor.Close()
		return
	}
	defer v.ledger.endVisit(visit)
	err := v.ledger.reserve()
	if err != nil {
		v.ledger.release()
		if f.Mode == endpoint.SOCKS {
			v.refuseSOCKS(record, visitor)
		}
		record.Fail(f.ctx, err)
		visitor.Close()
		return
	}
	defer v.ledger.release()
	if f.Mode == endpoint.SOCKS {
		v.serveSOCKS(visit.ctx, record, visitor)
		return
	}
	stream, err := v.connect(visit.ctx, record, visitor)
	if err != nil {
		record.Fail(visit.ctx, err)
		visitor.Close()
		return
	}
	record.Relay(visit.ctx, visitor, stream)
}

// connect has a server connect a stream to record's target. The visitor's first bytes
// follow the request at once. It asks again on another link only while none of them can
// have reached a target.
func (v *visitors) connect(ctx context.Context, record *report.Connection, conn net.Conn) (*mux.Stream, error) {
	limit := v.ledger.config().ConnectTimeout
	visitor := request.NewVisitor(ctx, conn, limit)
	defer visitor.Release()
	early := request.NewEarly(visitor)
	for tried := 1; ; tried++ {
		l, err := v.awaitLink(visitor.Context(), limit, visitor.Waiting)
		if err != nil {
			return nil, err
		}
		l.assign(record)
		stream, err := early.Send(l.link, wire.Message{Type: wire.Connect, Address: record.Target.String()})
		record.SentEarly = early.Sent()
		if err == nil || !l.toBlame(err) || !early.MayRepeat() || tried == maxLinksTried {
			return stream, err
		}
	}
}
