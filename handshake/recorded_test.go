package handshake

import (
	"bytes"
	"slices"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/recorded"
	"github.com/keyaknet/keyaknet/keyak"
)

func TestRecordedConversations(t *testing.T) {
	conversations, err := recorded.Load()
	check(t, err)
	for _, want := range conversations {
		t.Run(want.Pattern+"/"+want.Instance, func(t *testing.T) {
			c, s := recordedEnd(t, want.Client, want.Server), recordedEnd(t, want.Server, want.Client)
			c.PSK, s.PSK = want.PSK, want.PSK
			if want.Pattern[:2] == "XX" {
				c.Peers = append(c.Peers, otherKey.Public())
			}
			check(t, shake(c, s))
			for e, flights := range map[*end][]recorded.Bytes{c: want.Client.Flights, s: want.Server.Flights} {
				if !slices.EqualFunc(e.flights, flights, func(a []byte, b recorded.Bytes) bool { return bytes.Equal(a, b) }) {
					t.Errorf("sent %x", e.flights)
				}
				r := e.result
				exported, err := r.Exporter.Export("label", []byte("context"), 32)
				check(t, err)
				if r.Pattern != want.Pattern || r.Instance.String() != want.Instance || r.Protocol != want.Protocol || !bytes.Equal(exported, want.Exported) {
					t.Errorf("got %+v, which exports %x", r, exported)
				}
				session, err := keyak.NewSession(r.Instance, want.SUV, []byte{r.Send.SenderID}, keyak.WithForget(), keyak.WithStartTag())
				check(t, err)
				if !bytes.Equal(keystream(t, r.Send, 32), keystream(t, Direction{Session: session}, 32)) {
					t.Errorf("the session of %c does not start from the recorded SUV", r.Send.SenderID)
				}
			}
		})
	}
}

func recordedEnd(t *testing.T, self, peer recorded.End) *end {
	e := &end{
		Config: Config{Key: keyFrom(self.StaticKey), Peers: []PublicKey{keyFrom(peer.StaticKey).Public()}, NextProtos: self.Protocols},
		random: fixedEntropy(self.EphemeralKey, self.KEMRandom),
	}
	for _, name := range self.Instances {
		in, err := keyak.ParseInstance(name)
		check(t, err)
		e.Instances = append(e.Instances, in)
	}
	return e
}
