package resume

import (
	"net/netip"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/errno"
	hosts "github.com/keyaknet/keyaknet/internal/testkit/wan"
)

func TestRefusalsFromANewLocalAddressShowNothing(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		client, server := w.connect()
		client.mu.Lock()
		client.role.(*redialer).home.source = netip.MustParseAddr("192.0.2.1") // which this host no longer has
		client.mu.Unlock()
		w.refuse(errno.ECONNREFUSED)
		w.loseLinks() // so that only the client sees the reset
		w.cutLinks()
		time.Sleep(time.Minute)
		w.refuse(nil)
		w.wantWorking(client, server)
	})
}

func TestSourceFollowsTheHostsAddress(t *testing.T) {
	network := hosts.ForTest(t, hosts.Link{Mbit: 10})
	for range 2 {
		var got netip.Addr
		wantErr(t, "entering the host", network.Client.Do(func() error {
			got = sourceFor(netip.AddrPortFrom(network.Server.Addr(), 7400).String())
			return nil
		}), nil)
		if got != network.Client.Addr() {
			t.Errorf("got %v, want %v", got, network.Client.Addr())
		}
		wantErr(t, "moving", network.MoveClient(), nil)
	}
}
