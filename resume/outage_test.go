package resume

import (
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/internal/errno"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

var wan = testnet.Link{Delay: 25 * time.Millisecond}

// wantEnd checks that a session has ended with want, and with nothing that a caller
// could take for a clean end or a deadline.
func (w *world) wantEnd(c *Conn, want error) {
	w.Helper()
	err := readByte(c)
	for _, kind := range []error{ErrExpired, ErrSessionLost, ErrRefused, ErrReset, ErrProtocol, os.ErrDeadlineExceeded, io.EOF} {
		if errors.Is(err, kind) != errors.Is(want, kind) {
			w.Errorf("got %v, want %v", err, want)
		}
	}
	wantErr(w.T, "Write", write(c, []byte{1}), want)
	wantErr(w.T, "Read", err, io.ErrUnexpectedEOF)
}

func TestDataMovesSoonAfterABlackoutOfAnyLength(t *testing.T) {
	for length := time.Second; length < 15*time.Minute; length = length*5/4 + 137*time.Millisecond {
		simulate(t, wan, Config{}, func(w *world) {
			client, server := w.connect()
			w.blackout(true)
			wantErr(w.T, "Write", write(client, []byte("up")), nil)
			time.Sleep(length)
			if length > 7*time.Second && (!client.Away() || !server.Away()) {
				w.Errorf("not away after %v", length)
			}
			w.blackout(false)
			w.takes(0, 4*time.Second, "resuming", func() { must(io.ReadFull(server, make([]byte, 2))) })
			w.wantWorking(client, server)
			if time.Sleep(3 * time.Second); length > 7*time.Second {
				w.wantEvents(client, Away, Back)
				w.wantEvents(server, Away, Back)
			}
		})
	}
}

func TestNewAddress(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		client, server := w.connect()
		time.Sleep(1100 * time.Millisecond)
		w.loseLinks()
		wantErr(w.T, "Write", write(client, make([]byte, 1000)), nil)
		w.takes(5*time.Second, 8*time.Second, "moving", func() { must(io.ReadFull(server, make([]byte, 1000))) })
		if back := w.eventsOf(client)[1]; back.Kind != Back || back.Resent != 1000 || back.Duration <= 0 {
			w.Errorf("got %+v", back)
		}
	})
}

func TestOneWayBlackoutKeepsTheSession(t *testing.T) {
	for direction := range 2 {
		simulate(t, wan, Config{}, func(w *world) {
			client, server := w.connect()
			end := w.allWires()[0]
			end.mu.Lock()
			end.fault, end.swallow[direction] = faultOneWay, true
			end.mu.Unlock()
			w.refuse(errno.ENETUNREACH)
			time.Sleep(5 * time.Minute) // one end closes the link, and the other sees that
			w.refuse(nil)
			w.wantWorking(client, server)
		})
	}
}

func TestHowLongASessionIsKept(t *testing.T) {
	const grace, timeout = 5 * time.Second, 15 * time.Minute
	for _, tt := range []struct {
		name           string
		fault          func(*world)
		client, server time.Duration
		want           error
	}{
		{"silence", func(w *world) { w.blackout(true) }, timeout + 5*time.Second, timeout + 5*time.Second, ErrExpired},
		{"silence, then refusals", func(w *world) { w.refuse(syscall.ECONNREFUSED); w.loseLinks() }, timeout + 5*time.Second, timeout + 5*time.Second, ErrExpired},
		{"dead server", func(w *world) { w.refuse(syscall.ECONNREFUSED); w.cutLinks() }, grace, grace, ErrExpired},
		{"closed, and no route", func(w *world) { w.refuse(errno.ENETUNREACH); w.cutLinks() }, timeout, grace, ErrExpired},
		{"closed, and no DNS", func(w *world) { w.refuse(&net.DNSError{}); w.cutLinks() }, timeout, grace, ErrExpired},
		{"closed, and handshakes hang", func(w *world) {
			w.with(func() { w.prepare = func(_ int, end *wire) { end.Freeze(true) } })
			w.cutLinks()
		}, timeout, grace, ErrExpired},
		{"restart", func(w *world) { w.startServer(w.cfg); w.cutLinks() }, grace, grace, ErrSessionLost},
		{"revoked", func(w *world) { w.with(func() { w.revoked = true }); w.cutLinks() }, 0, grace, ErrRefused},
	} {
		t.Run(tt.name, func(t *testing.T) {
			simulate(t, wan, Config{}, func(w *world) {
				client, server := w.connect()
				tt.fault(w)
				served := async(func() error {
					w.takes(tt.server, tt.server+2*time.Second, "the server", func() { w.wantEnd(server, ErrExpired) })
					return nil
				})
				w.takes(tt.client, tt.client+2*time.Second, "the client", func() { w.wantEnd(client, tt.want) })
				_ = served()
				w.wantEvents(server, Away, GaveUp)
				if errors.Is(tt.want, ErrSessionLost) {
					w.wantEvents(client, Away, OtherServer, GaveUp)
				}
			})
		})
	}
}

func TestClientFindsItsServerBehindABalancer(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		client, server := w.connect()
		restore := w.startServer(w.cfg)
		w.cutLinks()
		time.Sleep(4 * time.Second)
		restore()
		w.wantWorking(client, server)
		w.wantEvents(client, Away, OtherServer, Back)
	})
}

func TestLinksThatDieAtOnceAreNotRedialledInASpin(t *testing.T) {
	simulate(t, testnet.Link{}, Config{}, func(w *world) {
		client, server := w.connect()
		for range 10_000 {
			w.cutLinks()
			time.Sleep(time.Millisecond)
		}
		if n := len(w.allWires()); n > 50 {
			w.Errorf("%d links in 10 s", n)
		}
		w.takes(0, mostSpacing, "resuming", func() { w.wantWorking(client, server) })
	})
}

func TestShorterTimeoutHolds(t *testing.T) {
	for _, times := range [][2]time.Duration{{time.Minute, time.Hour}, {time.Hour, time.Minute}} {
		simulate(t, wan, Config{Timeout: times[0]}, func(w *world) {
			w.cfg.Timeout = times[1]
			client, server := w.connect()
			w.blackout(true)
			w.takes(time.Minute, time.Minute+7*time.Second, "expiring", func() {
				w.wantEnd(client, ErrExpired)
				w.wantEnd(server, ErrExpired)
			})
		})
	}
}

func TestRekeyingShowsOnlyInTheKeys(t *testing.T) {
	simulate(t, wan, Config{RekeyInterval: time.Minute}, func(w *world) {
		w.cfg.RekeyInterval = time.Hour
		client, server := w.connect()
		keys := make(map[string]bool)
		for began := time.Now(); time.Since(began) < 210*time.Second; {
			w.takes(0, 4*wan.Delay, "a round trip", func() { w.wantWorking(client, server) })
			if key, err := client.ConnectionState().ExportKeyingMaterial("test", nil, 16); err == nil {
				keys[string(key)] = true
			}
		}
		w.wantEvents(client, Rekeyed, Rekeyed, Rekeyed)
		w.wantEvents(server, Rekeyed, Rekeyed, Rekeyed)
		if len(keys) != 4 {
			w.Errorf("there were %d sets of keys", len(keys))
		}
	})
}

func TestFailedRekeyingStaysAndTriesLater(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		client, server := w.connect()
		restore := w.startServer(w.cfg)
		time.Sleep(time.Hour + 45*time.Second)
		w.wantWorking(client, server)
		w.wantEvents(client, RekeyFailed, RekeyFailed)
		restore()
		time.Sleep(time.Minute)
		w.wantEvents(client, RekeyFailed, RekeyFailed, Rekeyed)
	})
}

func TestEitherEndTurnsRekeyingOff(t *testing.T) {
	for _, times := range [][2]time.Duration{{-1, time.Second}, {time.Second, -1}} {
		simulate(t, wan, Config{RekeyInterval: times[0]}, func(w *world) {
			w.cfg.RekeyInterval = times[1]
			client, _ := w.connect()
			time.Sleep(time.Minute)
			w.wantEvents(client)
		})
	}
}

func TestSlowLinkIsNotASilentOne(t *testing.T) {
	simulate(t, testnet.Link{Rate: 4000}, Config{}, func(w *world) {
		client, server := w.connect()
		data := testnet.Data(1, 200_000)
		sent := async(func() error { return errors.Join(write(client, data), client.CloseWrite()) })
		wantData(w.T, server, data, nil)
		wantErr(w.T, "Write", sent(), nil)
		w.wantEvents(client)
		w.wantEvents(server)
	})
}

func TestJunkKeepsALinkForFourTimeoutsAtMost(t *testing.T) {
	simulate(t, testnet.Link{}, Config{}, func(w *world) {
		client, server := w.connect()
		end := w.allWires()[0]
		end.mu.Lock()
		end.fault, end.swallow[up] = faultOneWay, true
		end.mu.Unlock()
		w.takes(time.Minute, 2*time.Minute, "dropping the link", func() {
			for junk := []byte{1, 0, 0xff, 0}; write(end.Conn, junk) == nil; junk = junk[:1] {
				time.Sleep(300 * time.Millisecond)
				synctest.Wait() // for a drop at this very instant
			}
		})
		w.wantWorking(client, server)
	})
}

func TestLongLinkIsNotCapped(t *testing.T) {
	const size = 64 << 20
	simulate(t, testnet.Link{Delay: 50 * time.Millisecond, Rate: 125_000_000, Buffer: 32 << 20}, Config{}, func(w *world) {
		client, server := w.connect()
		sent := async(func() error { return write(client, make([]byte, size)) })
		w.takes(0, size*8*time.Second/500_000_000, "the transfer", func() { must(io.CopyN(io.Discard, server, size)) })
		wantErr(w.T, "Write", sent(), nil)
	})
}

func TestSmallBufferIsNotStarvedByAPeerWithALargeOne(t *testing.T) {
	const size = 16 << 20
	simulate(t, testnet.Link{Delay: time.Millisecond, Buffer: 1 << 20}, Config{}, func(w *world) {
		w.cfg.MaxBuffer = initialCredit
		client, server := w.connect()
		sent := async(func() error { return write(client, make([]byte, size)) })
		w.takes(0, time.Second, "the transfer", func() { must(io.CopyN(io.Discard, server, size)) })
		wantErr(w.T, "Write", sent(), nil)
	})
}

func TestAttemptThatOutlastsItsAbsenceIsNoFailedRekeying(t *testing.T) {
	skip := handshakeSize(t)
	simulate(t, wan, Config{}, func(w *world) {
		client, server := w.connect()
		w.with(func() {
			w.prepare = func(_ int, end *wire) { end.fault, end.cutAfter[up] = faultFreeze, skip[up]+1 }
		})
		w.loseLinks()
		time.Sleep(7500 * time.Millisecond)
		w.allWires()[0].Freeze(false)
		time.Sleep(time.Minute)
		w.wantWorking(client, server)
		w.wantEvents(client, Away, Back)
	})
}

func TestLinkThatRevivesToBringTheEndIsBack(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		p := w.openRaw(clientKey)
		time.Sleep(10500 * time.Millisecond)
		wantErr(w.T, "Write", write(p.link, slices.Concat(specFrame(3), specFrame(4))), nil)
		wantData(w.T, p.server, nil, nil)
		<-p.server.Done()
		w.wantEvents(p.server, Away, Back)
	})
}
