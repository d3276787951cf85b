package relay

import (
	"errors"
	"net"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/mux"
)

func awaitDelivery(conn net.Conn) {
	for socket.Undelivered(conn) > 0 {
		time.Sleep(time.Millisecond)
	}
}

// The kernel gives a reset to one call only. The data is a little more than the
// stream's window, so the relay is not reading and its write gets the reset.
func TestResetThatAWriteConsumesKeepsItsMeaning(t *testing.T) {
	data := testnet.Data(1, 257<<10)
	for _, finished := range []bool{false, true} {
		app, far, result := start(t)
		err, want := testnet.Write(app, data), mux.ErrReset
		if finished {
			err, want = errors.Join(err, socket.CloseWrite(app)), nil
		}
		awaitDelivery(app)
		if err := errors.Join(err, app.Close(), testnet.Write(far, []byte{0})); err != nil {
			t.Fatal(err)
		}
		time.Sleep(20 * time.Millisecond) // either order must work, and this is the harder one
		testnet.WantData(t, far, data, want)
		if r := result(); r.End != Reset || r.Sent != int64(len(data)) {
			t.Errorf("got %+v", r)
		}
	}
}
