package ws

import (
	"errors"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// A server that expects no TLS closes on the unread hello, which resets the socket.
func TestAResetInTheTLSHandshakeGetsAHint(t *testing.T) {
	near, far := testnet.TCPPair(t)
	reset := testnet.Async(func() error { return errors.Join(testnet.ReadByte(far), far.SetLinger(0), far.Close()) })
	_, err := Client(t.Context(), near, parse(wssURL), new(testServer).config())
	testnet.WantErr(t, "resetting", reset(), nil)
	if err == nil || !strings.Contains(err.Error(), "may need only HOST:PORT") {
		t.Errorf("got %v", err)
	}
}
