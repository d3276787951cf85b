//go:build linux || windows

package relay

import (
	"errors"
	"net"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/errno"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/mux"
)

// The tests of package scenario take Run and Pipe through every mode. These pin
// the order of events within the kernel.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// start returns an application's socket and the far end of its stream.
func start(t *testing.T) (app net.Conn, far *mux.Stream, result func() Result) {
	return startOn(t, endpoint.Addr{Host: "127.0.0.1"})
}

func startOn(t *testing.T, at endpoint.Addr) (app net.Conn, far *mux.Stream, result func() Result) {
	ln := testnet.Must(socket.System{}.Listen(at, socket.Application))
	defer ln.Close()
	app = testnet.Must(socket.System{}.Dial(t.Context(), socket.Bound(at, ln), socket.Application))
	ours := testnet.Must(ln.Accept())
	a, b := testnet.Pipe(testnet.Link{})
	client, server := testnet.Must(mux.Client(a, nil)), testnet.Must(mux.Server(b, nil))
	t.Cleanup(func() {
		app.Close()
		client.Close()
		server.Close()
	})
	near := testnet.Must(client.Open(t.Context()))
	results := make(chan Result, 1)
	go func() { results <- Run(t.Context(), ours, near) }()
	return app, testnet.Must(server.AcceptStream(t.Context())), func() Result { return <-results }
}

func TestDataGoesAheadOfTheReset(t *testing.T) {
	app, far, result := start(t)
	data := testnet.Data(1, 250<<10) // more than a socket takes before it is read
	if err := errors.Join(testnet.Write(far, data), far.Reset()); err != nil {
		t.Fatal(err)
	}
	time.Sleep(20 * time.Millisecond)
	testnet.WantData(t, app, data, errno.ECONNRESET)
	if r := result(); r.End != RemoteReset {
		t.Errorf("got %+v", r)
	}
}

func TestAResetDoesNotDiscardDataThatIsWhole(t *testing.T) {
	app, far, result := start(t)
	data := testnet.Data(1, 250<<10)
	if err := errors.Join(testnet.Write(far, data), far.CloseWrite(), far.Reset()); err != nil {
		t.Fatal(err)
	}
	r := result() // the application has read nothing yet
	testnet.WantData(t, app, data, nil)
	if r.End != RemoteReset {
		t.Errorf("got %+v", r)
	}
}
