package scenario

import (
	"context"
	"net"
	"net/http"
	"testing"

	"github.com/coder/websocket"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// gateway starts a proxy that passes whole messages to and from the server at url, and
// returns its own URL. It closes with code 1009 on a message of over limit bytes.
func (r *rig) gateway(url string, limit int64) string {
	pass := func(to, from *websocket.Conn) {
		defer func() { _ = to.Close(websocket.StatusGoingAway, "") }()
		from.SetReadLimit(limit)
		for {
			kind, message, err := from.Read(r.Context())
			if err != nil || to.Write(r.Context(), kind, message) != nil {
				return
			}
		}
	}
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		far, _, err := websocket.Dial(r.Context(), url, nil) //nolint:bodyclose // the library does
		if err != nil {
			return
		}
		defer func() { _ = far.CloseNow() }()
		if near, err := websocket.Accept(w, req, nil); err == nil {
			go pass(near, far)
			pass(far, near)
		}
	}), BaseContext: func(net.Listener) context.Context { return r.Context() }}
	ln := testnet.Must(r.network.Listen(addr("127.0.0.1:0"), socket.Plain))
	go func() { _ = server.Serve(ln) }()
	r.Cleanup(func() { _ = server.Close() })
	return "ws://" + ln.Addr().String()
}

func TestTransfersPassAGatewayThatLimitsMessages(t *testing.T) {
	data := testnet.Data(1, 2<<20)
	r, _ := onLoopback(t)
	s, to := r.server(set("listen", "ws://127.0.0.1:0"), r.peer("a", anywhere)), r.target("127.0.0.1:0")
	url := r.gateway(s.Addrs()[0].String(), 32<<10)
	visitor, served := r.route(endpoint.Local, s.addr, to.addr, set("server", url)).open(to)
	for _, way := range [][2]net.Conn{{served, visitor}, {visitor, served}} {
		sent := sendAll(way[0], data)
		testnet.WantData(t, way[1], data, nil)
		r.check(sent())
	}
	if lost := s.lines("link away"); len(lost) > 0 {
		t.Error(lost)
	}
}

func TestCloseCodeReachesTheLog(t *testing.T) {
	for name, resuming := range map[string]string{"version 1": noResume, "version 2": ""} {
		for _, sender := range []string{"client", "server"} {
			t.Run(name+" from the "+sender, func(t *testing.T) {
				r, _ := onLoopback(t)
				s, to := r.server(set("listen", "ws://127.0.0.1:0"), r.peer("a", anywhere)), r.target("127.0.0.1:0")
				rt := r.route(endpoint.Local, s.addr, to.addr, set("server", r.gateway(s.Addrs()[0].String(), 8<<10)), resuming)
				app, served := rt.open(to)
				log := rt.client.logs
				if sender == "server" {
					app, log = served, s.logs
				}
				stopped := flood(app)
				log.awaitLine("link", "code 1009 (message too big")
				app.Close()
				_ = stopped()
			})
		}
	}
}
