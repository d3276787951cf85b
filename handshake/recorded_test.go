package handshake

import (
	"bytes"
	"errors"
	"io"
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

// Each end gets the other's recorded flights. We send no unknown field, so an end
// that did is only listened to.
func TestRecordedUnusualConversations(t *testing.T) {
	conversations, err := recorded.LoadUnusual()
	check(t, err)
	for _, c := range conversations {
		for self, ends := range map[role][2]recorded.End{client: {c.Client, c.Server}, server: {c.Server, c.Client}} {
			want, peer := ends[0], ends[1]
			if len(want.ExtraFields) > 0 {
				continue
			}
			e := recordedEnd(t, want, peer)
			e.PSK, e.Peers = c.PSK, nil
			for _, key := range want.Peers {
				e.Peers = append(e.Peers, PublicKey(key))
			}
			heard, sent := bytes.NewReader(slices.Concat(peer.Flights...)), new(bytes.Buffer)
			result, err := perform(struct {
				io.Reader
				io.Writer
			}{heard, sent}, self, &e.Config, e.random)
			if outcome(err) != want.Outcome || heard.Len() > 0 || !bytes.Equal(sent.Bytes(), slices.Concat(want.Flights...)) {
				t.Errorf("%s, %s: the end that should have the outcome %q has %v, left %d bytes unread, and sent %x", c.Name, c.Pattern, want.Outcome, err, heard.Len(), sent)
			} else if err == nil {
				if exported, err := result.Exporter.Export("label", []byte("context"), 32); !bytes.Equal(exported, c.Exported) {
					t.Errorf("%s, %s: exported %x, %v", c.Name, c.Pattern, exported, err)
				}
			}
		}
	}
}

func outcome(err error) string {
	if _, ok := errors.AsType[*UntrustedPeerError](err); ok {
		return "untrusted peer"
	}
	for name, kind := range map[string]error{
		"ok": nil, "refused": ErrRefused, "key mismatch": ErrKeyMismatch,
		"no common instance": ErrNoCommonInstance, "no common protocol": ErrNoCommonProtocol,
	} {
		if errors.Is(err, kind) {
			return name
		}
	}
	return err.Error()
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
