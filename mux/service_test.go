package mux

import (
	"bytes"
	"context"
	"errors"
	"net"
	"os"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

var serverKey, aliceKey, bobKey = must(channel.GenerateKey()), must(channel.GenerateKey()), must(channel.GenerateKey())

// A service is a simulated address, at which one Listener after another may serve.
type service struct {
	t     *testing.T
	peers channel.PeerList

	mu      sync.Mutex
	network *testnet.Listener // nil while nobody listens
	wires   []*testnet.Conn
	dials   []time.Time
}

func withService(t *testing.T, test func(*testing.T, *service)) {
	bubble(t, func(t *testing.T) {
		s := &service{t: t}
		s.peers.Add(aliceKey.Public(), "alice")
		s.peers.Add(bobKey.Public(), "bob")
		t.Cleanup(func() { time.Sleep(time.Minute) }) // for sessions that are closing
		test(t, s)
	})
}

func (s *service) listen(cfg *Config) *Listener {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.network = testnet.Listen(testnet.Link{Delay: time.Millisecond})
	l := NewListener(channel.NewListener(s.network, &channel.Config{Key: serverKey, PeerList: &s.peers}), cfg)
	s.t.Cleanup(func() { _ = l.Shutdown(s.t.Context()) })
	return l
}

// dialAs returns a dial function whose channels have not begun their handshake.
func (s *service) dialAs(key *channel.PrivateKey) func(context.Context) (net.Conn, error) {
	return func(context.Context) (net.Conn, error) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.dials = append(s.dials, time.Now())
		if s.network == nil {
			return nil, syscall.ECONNREFUSED
		}
		wire := s.network.Dial()
		s.wires = append(s.wires, wire)
		return channel.Client(wire, &channel.Config{Key: key, Peers: []channel.PublicKey{serverKey.Public()}}), nil
	}
}

func (s *service) dialer(key *channel.PrivateKey) *Dialer {
	d := NewDialer(s.dialAs(key), nil)
	s.t.Cleanup(func() { _ = d.Close() })
	return d
}

// session returns a new session once the server has dealt with it.
func (s *service) session(key *channel.PrivateKey) *Session {
	session := must(Client(must(s.dialAs(key)(s.t.Context())), nil))
	s.t.Cleanup(func() { session.Close() })
	time.Sleep(2 * time.Second)
	return session
}

func (s *service) dialTimes() []time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.dials
}

func accept(l *Listener) *Stream { return must(l.Accept()).(*Stream) }

func callerOf(conn net.Conn) channel.PublicKey {
	state, _ := channel.StateOf(conn)
	return state.Peer
}

func TestListenerYieldsTheStreamsOfEverySession(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		l := s.listen(nil)
		for _, key := range []*channel.PrivateKey{aliceKey, bobKey} {
			opened := must(s.dialer(key).Open(t.Context()))
			accepted := accept(l)
			if callerOf(accepted) != key.Public() || callerOf(accepted.Session().NetConn()) != key.Public() || callerOf(opened) != serverKey.Public() {
				t.Errorf("the ends know each other as %v and %v", callerOf(accepted), callerOf(opened))
			}
			testnet.ExchangeAndHalfClose(t, opened, accepted)
			// A stream's session can call back.
			testnet.ExchangeAndHalfClose(t, must(accepted.Session().Open(t.Context())), must(opened.Session().AcceptStream(t.Context())))
		}
	})
}

func TestAStreamWithoutAChannelHasNoState(t *testing.T) {
	st, _ := newPair(t, testnet.Link{}, nil).open()
	if state, ok := channel.StateOf(st); ok {
		t.Errorf("got %+v", state)
	}
}

func TestClosingAListenerDrainsItsSessions(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		l := s.listen(nil)
		busy, idle := s.session(aliceKey), s.session(bobKey)
		a, b := must(busy.Open(t.Context())), accept(l)
		waiting := []*Stream{must(busy.Open(t.Context())), must(busy.Open(t.Context()))}
		time.Sleep(time.Second)

		wantErr(t, "Close", l.Close(), nil)
		wantErr(t, "a stream that crossed the announcement", readByte(must(busy.Open(t.Context()))), ErrRefused)
		_, err := l.Accept()
		wantErr(t, "Accept", err, net.ErrClosed)
		for _, st := range waiting {
			wantErr(t, "a stream that was never accepted", readByte(st), ErrRefused)
		}
		<-busy.Draining()
		<-idle.Done()

		shutDown := async(func() error { return l.Shutdown(t.Context()) })
		time.Sleep(time.Hour)
		testnet.ExchangeAndHalfClose(t, a, b)
		wantErr(t, "Shutdown", shutDown(), nil)
		if busy.Err() == nil || l.count+len(l.sessions) != 0 {
			t.Errorf("the session has %v, and the listener still counts %d", busy.Err(), l.count)
		}
	})
}

func TestListenerShutdownCutsWhenItsContextEnds(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		l := s.listen(nil)
		a, b := must(s.session(aliceKey).Open(t.Context())), accept(l)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		wantErr(t, "Shutdown", l.Shutdown(ctx), context.DeadlineExceeded)
		wantData(t, a, nil, ErrLinkLost)
		wantData(t, b, nil, net.ErrClosed)
	})
}

func TestAnUploadOutlivesItsSender(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		l, d, data := s.listen(nil), s.dialer(aliceKey), testnet.Data(1, 1000)
		for range 3 {
			st := must(d.Open(t.Context()))
			wantErr(t, "uploading", errors.Join(write(st, data), st.Close()), nil)
		}
		wantErr(t, "Close", d.Close(), nil)
		time.Sleep(time.Minute)
		for range 3 {
			wantData(t, accept(l), data, nil)
		}
	})
}

func TestSessionsTakeTurnsAtAccept(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		const most = 50
		l := s.listen(&Config{MaxStreams: most})
		greedy, modest := s.session(aliceKey), s.session(bobKey)
		for range most {
			must(greedy.Open(t.Context()))
		}
		wantErr(t, "a stream past the cap", readByte(must(greedy.Open(t.Context()))), ErrRefused)
		must(modest.Open(t.Context()))
		time.Sleep(time.Second)
		if callerOf(accept(l)) != aliceKey.Public() || callerOf(accept(l)) != bobKey.Public() {
			t.Error("one peer's streams waited behind all of another's")
		}
	})
}

func TestAFullListenerSharesItsSessionsOut(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		l := s.listen(&Config{MaxSessions: 4})
		alice := []*Session{s.session(aliceKey), s.session(aliceKey), s.session(aliceKey), s.session(aliceKey)}
		for _, busy := range alice[:2] {
			must(busy.Open(t.Context()))
			accept(l)
		}
		wantErr(t, "a session past the cap", s.session(aliceKey).Err(), ErrLinkLost)

		bob := []*Session{s.session(bobKey), s.session(bobKey)}
		wantErr(t, "a session past an even share", s.session(bobKey).Err(), ErrLinkLost)
		wantErr(t, "the sessions that stay", errors.Join(alice[0].Err(), alice[1].Err(), bob[0].Err(), bob[1].Err()), nil)
		for _, idle := range alice[2:] {
			wantErr(t, "a displaced session", idle.Err(), ErrLinkLost)
		}

		bob[0].Close()
		wantErr(t, "a session in a place that came free", s.session(aliceKey).Err(), nil)
	})
}

func TestRemovingAKeyEndsItsStreams(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		l, d := s.listen(nil), s.dialer(aliceKey)
		a, b := must(d.Open(t.Context())), accept(l)
		s.peers.Remove(aliceKey.Public())
		if _, ok := errors.AsType[*channel.UntrustedPeerError](readByte(b)); !ok {
			t.Errorf("the handler read %v", readByte(b))
		}
		wantData(t, a, nil, ErrLinkLost)
		_, err := d.Open(t.Context())
		wantErr(t, "Open", err, channel.ErrRefused)
	})
}

func TestRemovingAKeyDropsWhatItSentAndNobodyRead(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		l, alice := s.listen(nil), s.session(aliceKey)
		for range 10 {
			request := must(alice.Open(t.Context()))
			wantErr(t, "a request", errors.Join(write(request, []byte("delete")), request.CloseWrite()), nil)
		}
		handlers := []*Stream{accept(l), accept(l)}
		time.Sleep(time.Second)
		s.peers.Remove(aliceKey.Public())
		time.Sleep(time.Second)

		var copied bytes.Buffer
		_, copyErr := handlers[1].WriteTo(&copied)
		for _, err := range []error{readByte(handlers[0]), copyErr} {
			if _, ok := errors.AsType[*channel.UntrustedPeerError](err); !ok || copied.Len() > 0 {
				t.Errorf("a handler got %q and %v", &copied, err)
			}
		}
		must(s.dialer(bobKey).Open(t.Context()))
		if callerOf(accept(l)) != bobKey.Public() {
			t.Error("a stream of the removed key was accepted")
		}
	})
}

// resume reports the like when a stranger answers its attempts to come back.
func TestAnotherKeysRefusalDropsNothing(t *testing.T) {
	withService(t, func(t *testing.T, s *service) {
		l, request := s.listen(nil), must(s.dialer(aliceKey).Open(t.Context()))
		wantErr(t, "a request", errors.Join(write(request, []byte("whole")), request.CloseWrite()), nil)
		handler := accept(l)
		time.Sleep(time.Second)
		handler.Session().disconnect(linkLost(&channel.UntrustedPeerError{Key: bobKey.Public()}))
		wantData(t, handler, []byte("whole"), nil)
	})
}

func TestListenerPassesOnTheErrorsOfItsInner(t *testing.T) {
	inner := must(net.Listen("tcp", "127.0.0.1:0")).(*net.TCPListener)
	l := NewListener(inner, nil)
	_ = inner.SetDeadline(time.Now())
	if _, err := l.Accept(); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("got %v, want a timeout", err)
	}
	_ = inner.Close()
	_, err := l.Accept()
	wantErr(t, "Accept", err, net.ErrClosed)
	wantErr(t, "Shutdown", l.Shutdown(t.Context()), nil)
}

func TestABadConfigIsAnErrorOfAcceptAndOpen(t *testing.T) {
	cfg := &Config{MaxSessions: -1}
	_, acceptErr := NewListener(testnet.Listen(testnet.Link{}), cfg).Accept()
	_, openErr := NewDialer(nil, cfg).Open(t.Context())
	if acceptErr == nil || openErr == nil {
		t.Errorf("Accept: %v; Open: %v", acceptErr, openErr)
	}
}

func TestSessionsCountTheirBytes(t *testing.T) {
	p := newTCPPair(t)
	a, b := p.open()
	data := testnet.Data(1, 3<<20)
	sent := async(func() error { // by the shortcut, and the ordinary way
		_, err := a.ReadFrom(bytes.NewReader(data[:2<<20]))
		return errors.Join(err, write(a, data[2<<20:]), a.Close(), p.client.Close())
	})
	wantData(t, b, data, nil)
	wantErr(t, "sending", sent(), nil)
	<-p.server.Done()
	if n := p.client.BytesSent(); n != p.server.BytesReceived() || n < 3<<20 || n > 3<<20+1<<14 || p.client.BytesReceived() > 1<<14 {
		t.Errorf("sent %d, received %d, and %d came back", n, p.server.BytesReceived(), p.client.BytesReceived())
	}
}
