package keyakhttp

import (
	"cmp"
	"context"
	"net"
	"net/http"
	"runtime"
	"sync"
	"weak"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/netconn"
)

// ListenAndServe listens on the TCP address srv.Addr, or on ":http" if that is
// empty, and calls [Serve].
func ListenAndServe(srv *http.Server, cfg *channel.Config) error {
	ln, err := channel.Listen("tcp", cmp.Or(srv.Addr, ":http"), cfg)
	if err != nil {
		return err
	}
	return Serve(srv, ln)
}

// Serve is srv.Serve for a listener from [channel.Listen] or
// [channel.NewListener], for a mux or resume listener over one, or for a mux
// session on a channel. If ln yields any other kind of connection, Serve closes it
// unread and returns an error.
//
// The first call for srv wraps its Handler, ConnContext and ConnState, and lets
// HTTP/2 in unless srv turns it off. So srv may serve many listeners through
// Serve, but a plain or TLS listener needs an http.Server of its own.
func Serve(srv *http.Server, ln net.Listener) error {
	prepareOnce(srv)
	return srv.Serve(listener{ln})
}

// Peer returns the caller's key. It reports false if r did not come through
// [Serve] or [ListenAndServe].
func Peer(r *http.Request) (channel.PublicKey, bool) { return PeerFromContext(r.Context()) }

// PeerFromContext is [Peer] for a handler that is given only its request's context,
// or one derived from it, as in connect-go.
func PeerFromContext(ctx context.Context) (channel.PublicKey, bool) {
	state, ok := channel.StateOf(netconn.FromContext(ctx))
	return state.Peer, ok
}

// PeerName returns the caller's name: that of its certificate, or that of its key in a
// PeerList. It reports false if the caller has none, or if [Peer] would.
//
// It looks only at r's context. A handler that has nothing else can pass
// new(http.Request).WithContext(ctx).
func PeerName(r *http.Request) (string, bool) {
	state, _ := channel.StateOf(netconn.FromContext(r.Context()))
	return state.PeerName, state.PeerName != ""
}

// prepared maps a weak pointer to each server to its *sync.Once, so that a
// second Serve does not write fields that the first is reading.
var prepared sync.Map

func prepareOnce(srv *http.Server) {
	key := weak.Make(srv)
	once, _ := prepared.LoadOrStore(key, new(sync.Once))
	once.(*sync.Once).Do(func() {
		runtime.AddCleanup(srv, func(key weak.Pointer[http.Server]) { prepared.Delete(key) }, key)
		prepare(srv)
	})
}

// prepare hooks into srv. Its own hooks go on seeing what the listener gave.
func prepare(srv *http.Server) {
	handler, connContext, connState := srv.Handler, srv.ConnContext, srv.ConnState
	if handler == nil {
		handler = http.DefaultServeMux
	}
	srv.Protocols = protocolsOf(srv)
	srv.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if c := connOf(netconn.FromContext(r.Context())); c != nil && r.ProtoMajor == 1 {
			c.answer(handler, w, r)
		} else {
			handler.ServeHTTP(w, r)
		}
	})
	srv.ConnContext = func(ctx context.Context, nc net.Conn) context.Context {
		if c := connOf(nc); c != nil {
			ctx, nc = netconn.NewContext(ctx, c), c.secureConn
		}
		if connContext != nil {
			ctx = connContext(ctx, nc)
		}
		return ctx
	}
	srv.ConnState = func(nc net.Conn, state http.ConnState) {
		if c := connOf(nc); c != nil {
			c.hijacked.Store(state == http.StateHijacked)
			nc = c.secureConn
		}
		if connState != nil {
			connState(nc, state)
		}
	}
}

// protocolsOf allows over a channel what srv would allow over TLS. To net/http,
// HTTP/2 on any other connection is "unencrypted", and is known by its preface.
func protocolsOf(srv *http.Server) *http.Protocols {
	var p http.Protocols
	if srv.Protocols != nil {
		p = *srv.Protocols
	} else {
		p.SetHTTP1(true)
		p.SetHTTP2(srv.TLSNextProto == nil || srv.TLSNextProto[protoHTTP2] != nil)
	}
	p.SetUnencryptedHTTP2(p.HTTP2() || p.UnencryptedHTTP2())
	return &p
}
