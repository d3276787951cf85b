package channel

import (
	"slices"
	"testing"

	"github.com/keyaknet/keyaknet/handshake"
	"github.com/keyaknet/keyaknet/internal/testkit/recorded"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/keyak"
)

// Package handshake checks each conversation up to its SUV. This is the rest.
func TestRecordedConversations(t *testing.T) {
	conversations, err := recorded.Load()
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range conversations {
		t.Run(want.Pattern+"/"+want.Instance, func(t *testing.T) {
			in := must(keyak.ParseInstance(want.Instance))
			ends := map[byte]recorded.End{'C': want.Client, 'S': want.Server}
			for self, peer := range map[byte]byte{'C': 'S', 'S': 'C'} {
				transport, wire := testnet.Pipe(testnet.Link{})
				c := newConn(transport, new(Config), self == 'C')
				c.establish(&handshake.Result{Send: direction(in, want.SUV, self), Receive: direction(in, want.SUV, peer), Exporter: new(handshake.Exporter)}, grounds{})
				must(wire.Write(slices.Concat(ends[peer].Records...)))
				wantData(t, c, slices.Concat(ends[peer].Messages...), nil)
				for _, message := range ends[self].Messages {
					must(c.Write(message))
				}
				wantErr(t, "Close", c.Close(), nil)
				wantData(t, wire, slices.Concat(ends[self].Records...), nil)
			}
		})
	}
}
