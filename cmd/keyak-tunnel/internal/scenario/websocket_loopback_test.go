package scenario

import (
	"errors"
	"testing"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// On real sockets, the layers above read and write a WebSocket by their direct paths.
func TestWebSocketOnLoopbackOutlivesCutsInBothDirections(t *testing.T) {
	const cuts, part = 8, 1 << 20
	data := testnet.Data(1, cuts*part)
	for _, url := range []string{"ws://127.0.0.1:0", "wss://127.0.0.1:0"} {
		r, network := onLoopback(t)
		r.newCertificate("127.0.0.1")
		s, to := r.server(set("listen", url), serverTLS, r.peer("a", anywhere)), r.target("127.0.0.1:0")
		visitor, served := r.route(endpoint.Local, s.addr, to.addr, set("server", s.Addrs()...), clientTLS).open(to)
		up, down := sendAll(visitor, data), sendAll(served, data)
		for i := range cuts {
			r.wantNext(served, data[i*part:][:part])
			r.wantNext(visitor, data[i*part:][:part])
			if i%2 == 0 {
				network.cutLinks()
			}
		}
		testnet.WantData(t, served, nil, nil)
		testnet.WantData(t, visitor, nil, nil)
		r.check(errors.Join(up(), down()))
	}
}
