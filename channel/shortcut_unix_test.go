//go:build unix

package channel

import (
	"testing"

	"github.com/keyaknet/keyaknet/internal/shortcut"
	"github.com/keyaknet/keyaknet/internal/testnet"
)

func TestShortcutNeverWaitsAndKeepsOrder(t *testing.T) {
	a, b := testnet.TCPPair(t)
	client, server := wrap(t, a, b)
	offer, frame := shortcut.For(client), testnet.Data(1, 256<<10)
	wantDeclined := func(when string) {
		t.Helper()
		if offer([]byte("x"), []byte("y")) != shortcut.Declined {
			t.Fatalf("a frame was taken %s", when)
		}
	}
	wantDeclined("before the handshake")
	wantErr(t, "Handshake", shake(client, server), nil)

	var taken []byte
	for outcome := shortcut.Sent; outcome == shortcut.Sent && len(taken) < 1<<30; {
		outcome = offer(frame[:12], frame[12:]) // nobody reads yet
		taken = append(taken, frame...)
	}
	wantDeclined("while another was held")
	closed := async(client.CloseWrite)
	wantData(t, server, taken, nil)
	wantErr(t, "CloseWrite", closed(), nil)
	wantDeclined("after CloseWrite")
}
