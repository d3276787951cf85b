package mux

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/internal/timing"
)

func openWithin(d *Dialer, limit time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	_, err := d.Open(ctx)
	return err
}

func (s *service) wantDials(least, most int) {
	s.t.Helper()
	if n := len(s.dialTimes()); n < least || n > most {
		s.t.Errorf("%d dials, want %d to %d", n, least, most)
	}
}

func TestDialerDialsOnceAndOnlyWhenNeeded(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		l, d := s.listen(nil), s.dialer(aliceKey)
		time.Sleep(time.Minute)
		s.wantDials(0, 0)
		var callers sync.WaitGroup
		for range 100 {
			callers.Go(func() { must(d.DialContext(t.Context(), "tcp", "ignored:1")) })
		}
		callers.Wait()
		for range 100 {
			accept(l)
		}
		s.wantDials(1, 1)

		last := must(d.Open(t.Context()))
		time.Sleep(time.Minute)
		_ = s.wires[0].Close()
		time.Sleep(time.Minute)
		wantErr(t, "a stream of the lost session", readByte(last), ErrLinkLost)
		s.wantDials(1, 1)
		wantErr(t, "Open", openWithin(d, 20*time.Millisecond), nil)
		s.wantDials(2, 2)
	})
}

func TestDialerBacksOffUntilTheServerIsThere(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		d := s.dialer(aliceKey)
		patient := async(func() error { return openWithin(d, time.Hour) })
		for range 600 { // callers that come and go cause no more attempts
			err := openWithin(d, 100*time.Millisecond)
			wantErr(t, "an impatient caller", err, context.DeadlineExceeded)
			wantErr(t, "an impatient caller", err, syscall.ECONNREFUSED)
		}
		s.wantDials(16, 46) // pauses of 1.5 to 3 s, after a few short ones
		began := time.Now()
		s.listen(nil)
		if wantErr(t, "a patient caller", patient(), nil); time.Since(began) > timing.LongestPause+time.Second {
			t.Errorf("it waited another %v", time.Since(began))
		}
	})
}

func TestACallerWithoutADeadlineDoesNotWaitForEver(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		began := time.Now()
		_, err := s.dialer(aliceKey).Open(context.Background())
		if wantErr(t, "Open", err, syscall.ECONNREFUSED); time.Since(began) != dialLimit {
			t.Errorf("it waited %v", time.Since(began))
		}
		dials := len(s.dialTimes())
		time.Sleep(time.Hour)
		s.wantDials(dials, dials+1)
	})
}

func TestACallerWithoutADeadlineDoesNotWaitOnAStalledSession(t *testing.T) {
	bubble(t, func(t *testing.T) {
		near, far := testnet.Pipe(testnet.Link{})
		cfg := &Config{LinkTimeout: time.Hour}
		defer must(Server(far, cfg)).Close()
		d := NewDialer(func(context.Context) (net.Conn, error) { return near, nil }, cfg)
		defer func() { _ = d.Close() }()
		must(d.Open(context.Background()))
		near.Freeze(true)
		defer near.Freeze(false)
		began := time.Now()
		var err error
		for err == nil && time.Since(began) == 0 {
			_, err = d.Open(context.Background())
		}
		if wantErr(t, "Open", err, context.DeadlineExceeded); time.Since(began) != dialLimit {
			t.Errorf("it waited %v", time.Since(began))
		}
	})
}

func TestAnAttemptOutlivesTheCallerThatBeganIt(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		s.listen(nil)
		d := s.dialer(aliceKey)
		wantErr(t, "Open", openWithin(d, time.Millisecond), context.DeadlineExceeded)
		time.Sleep(time.Second)
		wantErr(t, "the next Open", openWithin(d, time.Millisecond), nil)
		s.wantDials(1, 1)
	})
}

func TestDialerReportsARefusedKeyAtOnce(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		s.listen(nil)
		s.peers.Remove(aliceKey.Public())
		d := s.dialer(aliceKey)
		for range 1000 {
			began := time.Now()
			if wantErr(t, "Open", openWithin(d, time.Hour), channel.ErrRefused); time.Since(began) > 10*time.Millisecond {
				t.Fatalf("it waited %v", time.Since(began))
			}
			time.Sleep(10 * time.Millisecond)
		}
		s.wantDials(7, 10)
		s.peers.Add(aliceKey.Public(), "alice")
		time.Sleep(timing.LongestPause)
		wantErr(t, "Open once the key is accepted", openWithin(d, time.Second), nil)
	})
}

func TestDialerMovesOnWhenTheServerDrains(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		old, d := s.listen(nil), s.dialer(aliceKey)
		a, b := must(d.Open(t.Context())), accept(old)
		next := s.listen(nil)
		_ = old.Close()
		<-a.Session().Draining()
		testnet.ExchangeAndHalfClose(t, must(d.Open(t.Context())), accept(next))
		testnet.ExchangeAndHalfClose(t, a, b)
		wantErr(t, "Shutdown", old.Shutdown(t.Context()), nil)
		time.Sleep(time.Second)
		d.mu.Lock()
		defer d.mu.Unlock()
		if len(d.sessions) != 1 {
			t.Errorf("the dialer holds %d sessions", len(d.sessions))
		}
	})
}

func TestDialerMovesOnWhenItsIDsRunOut(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		l, d := s.listen(nil), s.dialer(aliceKey)
		a, b := must(d.Open(t.Context())), accept(l)
		leaveIDs(a.Session(), 0)
		testnet.ExchangeAndHalfClose(t, must(d.Open(t.Context())), accept(l))
		testnet.ExchangeAndHalfClose(t, a, b)
		s.wantDials(2, 2)
	})
}

func TestAFullServerIsAFailedAttempt(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		s.listen(&Config{MaxSessions: 1})
		holder, d := s.session(bobKey), s.dialer(aliceKey)
		wantErr(t, "Open", openWithin(d, 10*time.Second), ErrLinkLost)
		s.wantDials(2, 11)
		holder.Close()
		wantErr(t, "Open once there is room", openWithin(d, 10*time.Second), nil)
	})
}

func TestSessionsThatDieYoungDoNotCauseAStorm(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		l, d := s.listen(nil), s.dialer(aliceKey)
		go func() {
			for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
				conn.(*Stream).Session().Close()
			}
		}()
		for began := time.Now(); time.Since(began) < time.Minute; {
			wantErr(t, "Read", readByte(must(d.Open(t.Context()))), ErrLinkLost)
		}
		s.wantDials(16, 46)
	})
}

func TestAServerThatSaysNothingIsGivenUp(t *testing.T) {
	bubble(t, func(t *testing.T) {
		var wires []*watched
		d := NewDialer(func(context.Context) (net.Conn, error) {
			wire, _ := testnet.Pipe(testnet.Link{})
			wires = append(wires, &watched{Conn: wire})
			return wires[len(wires)-1], nil
		}, nil)
		wantErr(t, "Open", openWithin(d, dialLimit+10*time.Second), ErrLinkLost)
		_ = d.Close()
		if time.Sleep(time.Second); len(wires) != 3 || slices.ContainsFunc(wires, func(w *watched) bool { return !w.Closed() }) {
			t.Errorf("%d dials, not all of them closed", len(wires))
		}
	})
}

func TestClosingADialerEndsEverything(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		l, release := s.listen(nil), make(chan struct{})
		d := NewDialer(func(ctx context.Context) (net.Conn, error) {
			if len(s.dialTimes()) > 0 {
				<-release // and pay no heed to ctx
			}
			return s.dialAs(aliceKey)(ctx)
		}, nil)
		a, b := must(d.Open(t.Context())), accept(l)
		s.listen(nil)
		_ = l.Close()
		<-a.Session().Draining()
		waiting := async(func() error { return openWithin(d, time.Hour) })
		time.Sleep(time.Second)

		wantErr(t, "Close", errors.Join(write(a, []byte("last")), d.Close()), nil)
		wantErr(t, "waiting Open", waiting(), net.ErrClosed)
		wantErr(t, "later Open", openWithin(d, time.Hour), net.ErrClosed)
		wantErr(t, "second Close", d.Close(), net.ErrClosed)
		wantData(t, a, nil, net.ErrClosed)
		wantData(t, b, []byte("last"), ErrLinkLost)
		close(release)
		if synctest.Wait(); !s.wires[1].Closed() {
			t.Error("the connection of a late dial is left open")
		}
	})
}
