package resume

import (
	"slices"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// These tests pin the rules of docs/resume-protocol.md that only another
// implementation would meet. They write its frames by hand, as spec_test.go does.

// openWith opens a session on link with the given bytes, which begin with Open.
func (w *world) openWith(link *channel.Conn, first []byte) rawPeer {
	w.Helper()
	w.play(link, []recordedFrame{{"client", first, "Open"}, {"server", specTerms(17), "Opened"}})
	server := must(w.ln.Accept()).(*Conn)
	w.sessions = append(w.sessions, server)
	return rawPeer{link, export(link, "id", 16), export(link, "secret", 32), server}
}

// joinOn moves a session that has carried no data to link.
func (w *world) joinOn(link *channel.Conn, p rawPeer) {
	w.Helper()
	script := secondLinkScript(p.id, p.secret, export(link, "binding", 32))[:3]
	w.play(link, append(script, recordedFrame{"server", specAck(0, mebibyte), "Ack"}))
}

// wantUnknown checks that the server has forgotten p's session.
func (w *world) wantUnknown(p rawPeer) {
	w.Helper()
	link := w.rawLink(clientKey)
	wantErr(w.T, "Join", write(link, specJoin(p.id, p.secret, export(link, "binding", 32), 9)), nil)
	wantData(w.T, link, specFrame(20), nil)
}

func TestTimeoutOfZeroAllowsRekeyingButNoAbsence(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		p := w.openWith(w.rawLink(clientKey), specFrame(16, u32(0), u32(0), u32(1000)))
		second := w.rawLink(clientKey)
		w.joinOn(second, p)
		w.wantEvents(p.server, Rekeyed)

		_ = second.Reset()
		w.takes(0, wan.Delay, "expiring", func() { w.wantEnd(p.server, ErrExpired) })
		w.wantUnknown(p)
	})
}

func TestTimeoutOfZeroEndsCloseAtTheNextHeartbeat(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		p := w.openWith(w.rawLink(clientKey), specFrame(16, u32(0), u32(0), u32(1000)))
		wantErr(w.T, "Write", write(p.server, []byte("unconfirmed")), nil)
		w.takes(0, time.Second, "Close", func() { wantErr(w.T, "Close", p.server.Close(), ErrExpired) })
	})
}

func TestViolationIsAnsweredWithNoEnd(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		p := w.openRaw(clientKey)
		wantErr(w.T, "Write", write(p.link, specFrame(240)), nil)
		wantData(w.T, p.link, nil, channel.ErrTruncated)
		w.wantUnknown(p)
	})
}

func TestClientMaySendDataBeforeOpened(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		data := testnet.Data(1, 262_144)
		p := w.openWith(w.rawLink(clientKey), slices.Concat(specTerms(16), specFrame(1, data), specFrame(3)))
		wantData(w.T, p.server, data, nil)
	})
}

func TestJoinMayUseAnotherPatternThanTheFirstLink(t *testing.T) {
	accepted := map[string][]channel.PublicKey{"IK": {serverKey.Public()}, "XX": {serverKey.Public(), otherKey.Public()}}
	for _, patterns := range [][2]string{{"XX", "IK"}, {"IK", "XX"}} {
		simulate(t, wan, Config{}, func(w *world) {
			dial := func(pattern string) *channel.Conn {
				link := channel.Client(w.inner.Dial(), &channel.Config{Key: clientKey, Peers: accepted[pattern]})
				w.Cleanup(func() { _ = link.Reset() })
				if err := link.Handshake(); err != nil || link.ConnectionState().Pattern != pattern {
					w.Fatalf("no handshake with pattern %s: %v", pattern, err)
				}
				return link
			}
			p := w.openWith(dial(patterns[0]), specTerms(16))
			second := dial(patterns[1])
			w.joinOn(second, p)
			wantErr(w.T, "Write", write(second, slices.Concat(specFrame(1, []byte("on")), specFrame(3))), nil)
			wantData(w.T, p.server, []byte("on"), nil)
		})
	}
}
