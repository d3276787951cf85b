package scenario

import (
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/mux"
)

// answerListen takes the client's next request, which must be a Listen for address.
func (r *rig) answerListen(session *mux.Session, address string, takeOver bool, reply wire.Message) {
	r.Helper()
	stream := testnet.Must(session.AcceptStream(r.Context()))
	if m := testnet.Must(wire.Read(stream)); m.Type != wire.Listen || m.Address != address || m.TakeOver != takeOver {
		r.Fatalf("got %+v; want a Listen for %s, with take over %v", m, address, takeOver)
	}
	r.check(wire.Write(stream, reply))
	if reply.Status != wire.OK {
		stream.Close()
	}
}

// A server may take only an IP address or * as the host of a Listen.
func TestLocalhostIsAskedForAgainAsAnAddress(t *testing.T) {
	const statusForTests = 240
	for _, status := range []wire.Status{wire.Failed, statusForTests} {
		simulate(t, func(r *rig, _ *fakeNet) {
			ln := r.target("127.0.0.1:0")
			c := r.client(ln.addr, set("reverse", "8080:db:1"))
			session := r.rawServer(ln)
			r.within(time.Millisecond, "opening the forward", func() {
				r.answerListen(session, "localhost:8080", true, wire.Message{Status: status})
				r.answerListen(session, "127.0.0.1:8080", true, wire.Message{Address: "127.0.0.1:8080"})
			})
			if at := c.forwardAddr(); at != addr("127.0.0.1:8080") || len(c.lines("refused")) > 0 {
				r.Errorf("it listens on %v, and has logged %q", at, c.lines("refused"))
			}
		})
	}
}

func TestNoOtherRefusalChangesTheAddress(t *testing.T) {
	for address, status := range map[string]wire.Status{"localhost:8080": wire.Denied, "[::1]:8080": wire.Failed, "*:8080": wire.Failed} {
		simulate(t, func(r *rig, _ *fakeNet) {
			ln := r.target("127.0.0.1:0")
			r.client(ln.addr, set("reverse", address+":db:1"))
			session := r.rawServer(ln)
			r.answerListen(session, address, true, wire.Message{Status: status})
			r.answerListen(session, address, false, wire.Message{Status: status})
		})
	}
}
