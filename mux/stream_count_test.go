//go:build unix

package mux

import (
	"io"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestStreamsCountTheirDataOnEveryPath(t *testing.T) {
	const size = 8 << 20
	client, server := newTCPPair(t).open()
	app, _, copied := copyToSocket(t, server)
	sent := async(func() error {
		_, err := sendMixed(client, testnet.Data(1, size), 1)
		return err
	})
	must(io.CopyN(io.Discard, app, size/2))
	if got := server.BytesReceived(); got < size/4 {
		t.Errorf("halfway through WriteTo, the count is %d", got)
	}
	must(io.CopyN(io.Discard, app, size/2))
	if sent() != nil || client.CloseWrite() != nil || copied() != nil {
		t.Fatal("the transfer failed")
	}
	got := [...]uint64{client.BytesSent(), server.BytesReceived(), server.BytesSent(), client.BytesReceived()}
	if got != [...]uint64{size, size, 0, 0} {
		t.Errorf("got %v", got)
	}
}
