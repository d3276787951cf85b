package resume

import (
	"bytes"
	"context"
	"io"
	"net"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/resumable"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/mux"
)

const (
	recordOverhead = 20
	askRecord      = recordOverhead + headerSize
	ackRecord      = recordOverhead + headerSize + ackSize
)

var patient = Config{LinkTimeout: 10 * time.Minute}

// trafficOver returns the bytes of the first link during d, by direction.
func (w *world) trafficOver(d time.Duration) [2]int {
	end := w.allWires()[0]
	read := func() [2]int {
		end.mu.Lock()
		defer end.mu.Unlock()
		return end.moved
	}
	before := read()
	time.Sleep(d)
	after := read()
	return [2]int{after[up] - before[up], after[down] - before[down]}
}

func TestAnIdleLinkCarriesOneExchangeInEachInterval(t *testing.T) {
	for _, tt := range []struct{ client, server, interval time.Duration }{
		{0, 0, 3 * time.Second},
		{5 * time.Second, 0, 500 * time.Millisecond},
		{time.Minute, 10 * time.Minute, 6 * time.Second},
		{10 * time.Minute, 0, 3 * time.Second},
		{10 * time.Minute, 10 * time.Minute, 20 * time.Second},
		{time.Hour, time.Hour, 20 * time.Second},
	} {
		simulate(t, wan, Config{LinkTimeout: tt.server}, func(w *world) {
			defer func() { runtime.GC(); runtime.GC() }() // see testnet.Bubble
			w.cfg.LinkTimeout = tt.client
			client, server := w.connect()
			ours, theirs := must(mux.Client(client, nil)), must(mux.Server(server, nil))
			defer ours.Close()
			defer theirs.Close()
			w.wantWorking(must(ours.Open(w.Context())), must(theirs.Accept()))
			time.Sleep(10*time.Second + 200*time.Millisecond)

			exchanges := int(10 * time.Minute / tt.interval)
			if got, want := w.trafficOver(10*time.Minute), [2]int{exchanges * askRecord, exchanges * ackRecord}; got != want {
				w.Errorf("%+v: the link carried %v bytes, want %v", tt, got, want)
			}
			w.wantEvents(client)
			w.wantEvents(server)
		})
	}
}

func TestMuxMeasuresTheRoundTripOfEachNewLink(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		client, server := w.connect()
		ours, theirs := must(mux.Client(client, nil)), must(mux.Server(server, nil))
		defer ours.Close()
		defer theirs.Close()
		time.Sleep(time.Minute)
		const lag = 100 * time.Millisecond
		w.wrap = func(end *testnet.Conn) net.Conn { return lateWriter{end, lag} }
		w.loseLinks()
		time.Sleep(time.Minute)
		for _, s := range []*mux.Session{ours, theirs} {
			if got := s.RoundTrip(); got < 2*wan.Delay+lag || got > 2*wan.Delay+3*lag {
				w.Errorf("the round trip is %v", got)
			}
		}
	})
}

type lateWriter struct {
	net.Conn
	lag time.Duration
}

func (c lateWriter) Write(p []byte) (int, error) {
	time.Sleep(c.lag)
	return c.Conn.Write(p)
}

// wantAckEachSecond plays a peer that expects heartbeats, and sends its own.
func (w *world) wantAckEachSecond(link *channel.Conn) {
	w.Helper()
	for range 30 {
		w.takes(0, time.Second, "a heartbeat", func() {
			if f, err := readFrame(link); err != nil || f.kind != frameAck {
				w.Fatalf("got %+v, %v", f, err)
			}
		})
		wantErr(w.T, "Write", write(link, specAck(0, mebibyte)), nil)
	}
}

func TestAPeerWithoutAnIdleIntervalGetsEveryHeartbeat(t *testing.T) {
	for _, rest := range [][]byte{nil, bytes.Repeat([]byte{0xee}, maxBody-termsSize), []byte("idle"), []byte("idle\x00\x00\x00\x00")} {
		terms := slices.Concat(u32(900_000), u32(3_600_000), u32(5000), rest)
		simulate(t, wan, patient, func(w *world) {
			w.wantAckEachSecond(w.openWith(w.rawLink(clientKey), specFrame(16, terms)).link)
		})
		simulate(t, wan, patient, func(w *world) {
			near, far := testnet.Pipe(wan)
			link := channel.Server(far, &channel.Config{Key: serverKey, Peers: []channel.PublicKey{clientKey.Public()}})
			defer func() { _ = link.Reset() }()
			opened := async(func() error {
				w.play(link, []recordedFrame{
					{"server", specFrame(16, u32(900_000), u32(3_600_000), u32(1000), []byte("idle"), u32(20_000)), "their Open"},
					{"client", specFrame(17, terms), "our Opened"},
				})
				return nil
			})
			dial := func(context.Context) (*channel.Conn, error) {
				return channel.Client(near, clientConfig(clientKey)), nil
			}
			w.sessions = append(w.sessions, must(Dial(w.Context(), dial, &patient)))
			_ = opened()
			w.wantAckEachSecond(link)
		})
	}
}

func TestHowSoonDataMovesAfterAChangeOfAddress(t *testing.T) {
	for _, tt := range []struct {
		cfg       Config
		direction int
		within    time.Duration
	}{
		{Config{}, up, 8 * time.Second},
		{Config{}, down, 8 * time.Second},
		{patient, up, 8 * time.Second},
		{patient, down, 25 * time.Second}, // only the client can dial, and it has nothing to wait for
	} {
		for idle := time.Duration(0); idle < 45*time.Second; idle += 730 * time.Millisecond {
			simulate(t, wan, tt.cfg, func(w *world) {
				from, to := w.connect()
				if tt.direction == down {
					from, to = to, from
				}
				time.Sleep(idle)
				w.loseLinks()
				wantErr(w.T, "Write", write(from, []byte{1}), nil)
				w.takes(0, tt.within, "moving", func() { wantErr(w.T, "Read", readByte(to), nil) })
			})
		}
	}
}

func TestTheLastDataIsConfirmedWithinAHeartbeat(t *testing.T) {
	simulate(t, wan, patient, func(w *world) {
		client, server := w.connect()
		for range 10 {
			time.Sleep(7300 * time.Millisecond)
			w.wantWorking(client, server)
			time.Sleep(time.Second + 2*wan.Delay)
			if n := resumable.Of(client).Status().Unconfirmed + resumable.Of(server).Status().Unconfirmed; n > 0 {
				w.Fatalf("%d bytes are unconfirmed", n)
			}
		}
	})
}

func TestWaitingDataIsNoReasonToGoAway(t *testing.T) {
	for name, tt := range map[string]struct {
		path testnet.Link
		size int
	}{
		"a record that takes half a minute": {testnet.Link{Delay: wan.Delay, Rate: 2000}, 60_000},
		"no credit":                         {wan, firstWindow + 1000},
	} {
		for direction := range 2 {
			t.Run(name, func(t *testing.T) {
				simulate(t, tt.path, patient, func(w *world) {
					from, to := w.connect()
					if direction == down {
						from, to = to, from
					}
					time.Sleep(45 * time.Second)
					sent := async(func() error { return write(from, make([]byte, tt.size)) })
					time.Sleep(5 * time.Minute)
					must(io.ReadFull(to, make([]byte, tt.size)))
					wantErr(w.T, "Write", sent(), nil)
					w.wantEvents(from)
					w.wantEvents(to)
				})
			})
		}
	}
}

func TestLinksThatAreCutWhileIdleAreNotStalled(t *testing.T) {
	simulate(t, wan, patient, func(w *world) {
		client, _ := w.connect()
		for range 3 {
			w.cutLinks()
			time.Sleep(time.Second / 2)
			if client.Away() {
				w.Fatalf("away: %v", resumable.Of(client).Status().Problem)
			}
			time.Sleep(2 * time.Second)
		}
	})
}
