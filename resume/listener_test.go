package resume

import (
	"context"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/pki"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// A rawPeer is a client that a test drives frame by frame.
type rawPeer struct {
	link       *channel.Conn
	id, secret []byte
	server     *Conn
}

func (w *world) rawLink(key *channel.PrivateKey) *channel.Conn {
	conn := must(w.dialAs(w.Context(), key))
	w.Cleanup(func() { _ = conn.Reset() })
	return conn
}

func (w *world) openRaw(key *channel.PrivateKey) rawPeer {
	link := w.rawLink(key)
	w.play(link, firstLinkScript()[:3])
	server := must(w.ln.Accept()).(*Conn)
	w.sessions = append(w.sessions, server)
	return rawPeer{link, export(link, "id", 16), export(link, "secret", 32), server}
}

// prove takes a new link as far as the server's proof.
func (w *world) prove(p rawPeer, attempt uint64) *channel.Conn {
	link := w.rawLink(clientKey)
	wantErr(w.T, "Join", write(link, specJoin(p.id, p.secret, export(link, "binding", 32), attempt)), nil)
	must(io.ReadFull(link, make([]byte, headerSize+proofSize)))
	return link
}

func TestLiesEndTheSession(t *testing.T) {
	for name, frames := range map[string][]byte{
		"ack beyond what was sent":  specAck(11, mebibyte),
		"ack that goes back":        slices.Concat(specAck(5, mebibyte), specAck(4, mebibyte)),
		"data beyond the credit":    {1, 0x10, 0, 1},
		"data after Finish":         slices.Concat(specFrame(3), specFrame(1, []byte{1})),
		"second Finish":             slices.Concat(specFrame(3), specFrame(3)),
		"empty data":                specFrame(1),
		"Open in the middle":        specTerms(16),
		"type reserved for testing": specFrame(240),
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, wan, Config{}, func(w *world) {
				p := w.openRaw(clientKey)
				wantErr(w.T, "Write", write(p.server, make([]byte, 10)), nil)
				wantErr(w.T, "Write", write(p.link, frames), nil)
				<-p.server.Done()
				wantErr(w.T, "Err", p.server.Err(), ErrProtocol)
			})
		})
	}
}

// This is OpenSSH's CVE-2016-0777: an offset must never fetch other memory.
func TestJoinAtAFalseOffsetGetsNoData(t *testing.T) {
	for _, offset := range []uint64{4, 11, 1 << 32, 1<<64 - 1} {
		simulate(t, wan, Config{}, func(w *world) {
			p := w.openRaw(clientKey)
			wantErr(w.T, "Write", write(p.server, make([]byte, 10)), nil)
			wantErr(w.T, "Write", write(p.link, specAck(5, mebibyte)), nil)
			link := w.prove(p, 1)
			wantErr(w.T, "Write", write(link, specAck(offset, 1<<64-1)), nil)
			wantData(w.T, link, nil, channel.ErrTruncated)
			w.wantEnd(p.server, ErrProtocol)
		})
	}
}

func TestOnlyTheSessionsOwnClientCanJoinIt(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		p, none := w.openRaw(clientKey), make([]byte, 32)
		for name, try := range map[string]struct {
			key                 *channel.PrivateKey
			id, secret, binding []byte
		}{
			"no such session":           {clientKey, none[:16], p.secret, nil},
			"another key, with secrets": {otherKey, p.id, p.secret, nil},
			"the key, without secret":   {clientKey, p.id, none, nil},
			"a proof for another link":  {clientKey, p.id, p.secret, export(p.link, "binding", 32)},
		} {
			link := w.rawLink(try.key)
			if try.binding == nil {
				try.binding = export(link, "binding", 32)
			}
			wantErr(w.T, name, write(link, specJoin(try.id, try.secret, try.binding, 1)), nil)
			wantData(w.T, link, specFrame(20), nil)
		}
		wantErr(w.T, "Write", write(p.link, specFrame(1, []byte{1})), nil)
		wantErr(w.T, "Read", readByte(p.server), nil)
		w.wantEvents(p.server)
	})
}

func TestLateAttemptDisplacesNothing(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		p := w.openRaw(clientKey)
		late, newer := w.prove(p, 1), w.prove(p, 2)
		w.play(newer, []recordedFrame{{"client", specAck(0, mebibyte), "Ack"}, {"server", specAck(0, mebibyte), "Ack"}})
		wantErr(w.T, "Write", write(late, slices.Concat(specAck(0, mebibyte), specFrame(1, []byte("late")))), nil)
		wantData(w.T, late, nil, channel.ErrTruncated)
		_ = write(p.link, specFrame(1, []byte("stale")))
		wantErr(w.T, "Write", write(newer, slices.Concat(specFrame(1, []byte("new")), specFrame(3))), nil)
		wantData(w.T, p.server, []byte("new"), nil)
	})
}

func TestClientTrustsNoServerWithoutTheSecret(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		client, _ := w.connect()
		inner := testnet.Listen(wan)
		impostor := channel.NewListener(inner, &channel.Config{Key: serverKey, VerifyPeer: channel.AnyPeer})
		defer impostor.Close()
		w.with(func() { w.inner = inner })
		w.cutLinks()
		link, join := must(impostor.Accept()), make([]byte, headerSize+joinSize)
		defer link.Close()
		must(io.ReadFull(link, join))
		wantErr(w.T, "Write", write(link, specFrame(19, join[len(join)-proofSize:])), nil) // its own proof
		wantData(w.T, link, nil, channel.ErrTruncated)
		w.wantEvents(client, Away, OtherServer)
	})
}

func TestFloodOfFramesCostsNoMemory(t *testing.T) {
	simulate(t, testnet.Link{}, Config{}, func(w *world) {
		p := w.openRaw(clientKey)
		flood := slices.Repeat(slices.Concat(specFrame(5), specAck(0, 1<<62), specFrame(1, []byte{1})), 1000)
		before := testnet.LiveHeap()
		for range 200 { // and it reads none of the answers
			wantErr(w.T, "Write", write(p.link, flood), nil)
		}
		if synctest.Wait(); testnet.LiveHeap()-before > 2<<20 {
			w.Errorf("the heap grew by %d bytes", testnet.LiveHeap()-before)
		}
	})
}

func TestSilentLinksOfOneKeyKeepNobodyOut(t *testing.T) {
	var s startingLinks
	innocent, done := s.add(t.Context(), pki.Link{}.Holder(otherKey.Public()))
	defer done()
	var flood []context.Context
	for range 3 * maxStarting {
		ctx, done := s.add(t.Context(), pki.Link{}.Holder(clientKey.Public()))
		defer done()
		flood = append(flood, ctx)
	}
	live := slices.IndexFunc(flood, func(ctx context.Context) bool { return ctx.Err() == nil })
	if innocent.Err() != nil || len(flood)-live != maxStarting-1 {
		t.Errorf("the other key got %v, and the flood keeps %d", innocent.Err(), len(flood)-live)
	}
	simulate(t, wan, Config{}, func(w *world) {
		w.takes(exchangeTimeout, exchangeTimeout+time.Second, "dropping a silent link", func() {
			wantData(w.T, w.rawLink(clientKey), nil, channel.ErrTruncated)
		})
	})
}

func TestSessionsThatAreAwayAreBoundedForEachKey(t *testing.T) {
	for _, cfg := range []Config{{MaxAway: 2}, {MaxAwayBytes: 25_000}} {
		simulate(t, wan, cfg, func(w *world) {
			var servers []*Conn
			for _, key := range []*channel.PrivateKey{otherKey, clientKey, clientKey, clientKey} {
				p := w.openRaw(key)
				wantErr(w.T, "Write", write(p.server, make([]byte, 10_000)), nil)
				servers = append(servers, p.server)
				time.Sleep(2 * time.Second)
			}
			time.Sleep(time.Minute)
			w.wantEnd(servers[1], ErrExpired)
			for _, i := range []int{0, 2, 3} {
				if !servers[i].Away() {
					w.Errorf("session %d: %v", i, servers[i].Err())
				}
			}
		})
	}
}

func TestClosedListenerKeepsOnlySessionsThatHaveALink(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		away := w.openRaw(clientKey).server
		client, server := w.connect()
		time.Sleep(10 * time.Second)
		w.ln.Close()
		w.takes(0, 0, "ending", func() { w.wantEnd(away, ErrExpired) })
		w.wantWorking(client, server)
		w.cutLinks()
		w.takes(0, wan.Delay, "ending", func() { w.wantEnd(server, ErrExpired) })
		_, err := w.ln.Accept()
		wantErr(w.T, "Accept", err, net.ErrClosed)
	})
}

func TestListenerRefusesWhatIsNoChannel(t *testing.T) {
	inner := testnet.Listen(testnet.Link{})
	ln := NewListener(inner, nil)
	defer ln.Close()
	plain := inner.Dial()
	if _, err := ln.Accept(); err == nil || !strings.Contains(err.Error(), "not a channel") {
		t.Errorf("got %v", err)
	}
	wantData(t, plain, nil, nil)
}

func TestDialNamesAPeerThatDoesNotResume(t *testing.T) {
	for _, greeting := range []string{"", "SSH-2.0-OpenSSH"} {
		simulate(t, wan, Config{}, func(w *world) {
			w.inner = testnet.Listen(wan)
			plain := channel.NewListener(w.inner, &channel.Config{Key: serverKey, VerifyPeer: channel.AnyPeer})
			defer plain.Close()
			go func() {
				conn := must(plain.Accept())
				defer conn.Close()
				_, _ = io.WriteString(conn, greeting)
				_, _ = io.Copy(io.Discard, conn)
			}()
			if _, err := Dial(w.Context(), w.dial, nil); err == nil || !strings.Contains(err.Error(), "both ends run package resume") {
				w.Errorf("got %v", err)
			}
		})
	}
}

// What comes after a session's end is dropped, so a Finish there completes nothing.
func TestFinishAfterTheEndIsNoEOF(t *testing.T) {
	rest := slices.Concat(specFrame(1, []byte("rest")), specFrame(3))
	for want, end := range map[error]func(*world, rawPeer){
		ErrReset: func(w *world, p rawPeer) {
			wantErr(w.T, "Write", write(p.link, slices.Concat(specFrame(4), rest)), nil)
		},
		ErrExpired: func(w *world, p rawPeer) { // it has come back just as it is evicted
			p.server.evict()
			wantErr(w.T, "Write", write(p.link, rest), nil)
		},
	} {
		simulate(t, wan, Config{}, func(w *world) {
			p := w.openRaw(clientKey)
			end(w, p)
			<-p.server.Done()
			w.wantEnd(p.server, want)
		})
	}
}

func TestEndedSessionsKeepFewLinksForEachKey(t *testing.T) {
	simulate(t, testnet.Link{}, Config{}, func(w *world) {
		ended := func(key *channel.PrivateKey) (lingers bool) {
			server := w.openRaw(key).server // whose peer never answers End
			_ = server.Reset()
			synctest.Wait()
			select {
			case <-server.Done():
				return false
			default:
				return true
			}
		}
		for i := range maxLingering + 2 {
			if got := ended(clientKey); got != (i < maxLingering) {
				w.Fatalf("session %d keeps its link: %v", i, got)
			}
		}
		other := ended(otherKey)
		if time.Sleep(2 * lastWordsWait); !other || !ended(clientKey) {
			w.Error("the flood has cost another key, or a later session, its End")
		}
	})
}
