//go:build unix

package channel

import (
	"testing"

	"github.com/keyaknet/keyaknet/internal/rawsock"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestDirectWriterNeverWaitsAndKeepsOrder(t *testing.T) {
	a, b := testnet.TCPPair(t)
	client, server := wrap(t, a, b)
	offer, frame := rawsock.DirectWriterOf(client), testnet.Data(1, 256<<10)
	wantDeclined := func(when string) {
		t.Helper()
		if offer([]byte("x"), []byte("y"), nil) != rawsock.Declined {
			t.Fatalf("a frame was taken %s", when)
		}
	}
	wantDeclined("before the handshake")
	wantErr(t, "Handshake", shake(client, server), nil)

	var taken []byte
	for outcome := rawsock.Sent; outcome == rawsock.Sent && len(taken) < 1<<30; {
		outcome = offer(frame[:12], frame[12:], nil) // nobody reads yet
		taken = append(taken, frame...)
	}
	wantDeclined("while another was held")
	closed := async(client.CloseWrite)
	wantData(t, server, taken, nil)
	wantErr(t, "CloseWrite", closed(), nil)
	wantDeclined("after CloseWrite")
}

func TestWrapperOfAConnHasNoDirectWriter(t *testing.T) {
	client, _ := connectTCP(t)
	if rawsock.DirectWriterOf(struct{ *Conn }{client}) != nil {
		t.Error("the wrapper's own Write would be bypassed")
	}
}
