package channel

import (
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/keyaknet/keyaknet/internal/admission"
	"github.com/keyaknet/keyaknet/internal/errno"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// echoAll serves l until the test ends. Accept may fail only then.
func echoAll(t *testing.T, l net.Listener) {
	var echoes sync.WaitGroup
	served := async(func() error {
		for {
			conn, err := l.Accept()
			if err != nil {
				return err
			}
			echoes.Go(func() {
				defer conn.Close()
				_, _ = io.Copy(conn, conn)
			})
		}
	})
	t.Cleanup(func() {
		l.Close()
		wantErr(t, "Accept", served(), net.ErrClosed)
		echoes.Wait()
	})
}

func serveTCP(t *testing.T, cfg *Config) (addr string) {
	l := must(Listen("tcp", "127.0.0.1:0", cfg))
	echoAll(t, l)
	return l.Addr().String()
}

// visit makes a round trip over transport.
func visit(transport net.Conn, cfg *Config) error {
	c := Client(transport, cfg)
	defer c.Close()
	if err := write(c, []byte{0}); err != nil {
		return err
	}
	return readByte(c)
}

func wantPromptVisit(t *testing.T, network *testnet.Listener, limit time.Duration) {
	t.Helper()
	began := time.Now()
	wantErr(t, "a real client", visit(network.Dial(), clientConfig()), nil)
	if took := time.Since(began); took > limit {
		t.Errorf("a real client waited %v", took)
	}
}

func TestStrangersHoldNobodyUp(t *testing.T) {
	for _, silent := range []int{100, 8000} {
		synctest.Test(t, func(t *testing.T) {
			core, logs := observer.New(zap.DebugLevel)
			cfg := serverConfig()
			cfg.Logger = zap.New(core)
			network := testnet.Listen(testnet.Link{Delay: 20 * time.Millisecond})
			echoAll(t, NewListener(network, cfg))

			began := time.Now()
			var strangers []*testnet.Conn
			for range silent {
				strangers = append(strangers, network.Dial())
			}
			must(io.WriteString(network.Dial(), "GET / HTTP/1.1\r\n\r\n"))
			wantPromptVisit(t, network, time.Second-time.Since(began))
			wantErr(t, "an unknown client", visit(network.Dial(), &Config{Key: otherKey, Peers: clientConfig().Peers}), ErrRefused)

			time.Sleep(defaultHandshakeTimeout + time.Second)
			for _, stranger := range strangers {
				if _ = stranger.SetDeadline(time.Now().Add(time.Second)); !errors.Is(readByte(stranger), io.EOF) {
					t.Fatal("a stranger was not dropped in time")
				}
			}
			// Strangers leave in three different seconds, and each has two messages.
			if n := logs.Len(); n > 6*admission.LogBurst+2 || logs.FilterMessage("client refused").Len() != 1 {
				t.Errorf("%d log lines, or none with the key to add", n)
			}
		})
	}
}

// A recorded first message gets an answer, and with it the longer grace.
func TestReplayersMakeRoomToo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := testnet.Pipe(testnet.Link{})
		client, _ := wrap(t, a, b)
		go func() { _ = client.Handshake() }()
		first := make([]byte, 4096)
		first = first[:must(b.Read(first))]

		cfg := serverConfig()
		cfg.MaxHandshakes = 8
		network := testnet.Listen(testnet.Link{})
		echoAll(t, NewListener(network, cfg))
		for range cfg.MaxHandshakes {
			must(network.Dial().Write(first))
		}
		wantPromptVisit(t, network, admission.AnsweredGrace+2*admission.RetryInterval)
	})
}

func TestRealClientsPastTheCapAllGetIn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cfg := serverConfig()
		cfg.MaxHandshakes = 4
		// The server's own slowness is no fault of theirs.
		cfg.Peers, cfg.VerifyPeer = nil, func(PublicKey) error { time.Sleep(3 * admission.SilentGrace); return nil }
		network := testnet.Listen(testnet.Link{Delay: 80 * time.Millisecond})
		echoAll(t, NewListener(network, cfg))
		var visits []func() error
		for range 40 {
			visits = append(visits, async(func() error { return visit(network.Dial(), clientConfig()) }))
		}
		for _, visited := range visits {
			wantErr(t, "client", visited(), nil)
		}
	})
}

// scarce is a listener with only so many descriptors.
type scarce struct {
	net.Listener
	free atomic.Int32
}

type counted struct {
	net.Conn
	free *atomic.Int32
}

func (l *scarce) Accept() (net.Conn, error) {
	if l.free.Load() == 0 {
		return nil, &net.OpError{Op: "accept", Err: os.NewSyscallError("accept4", errno.EMFILE)}
	}
	conn, err := l.Listener.Accept()
	l.free.Add(-1)
	return counted{conn, &l.free}, err
}

func (c counted) Close() error {
	c.free.Add(1)
	return c.Conn.Close()
}

func TestListenerOutlivesAShortageOfDescriptors(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := testnet.Listen(testnet.Link{})
		inner := &scarce{Listener: network}
		echoAll(t, NewListener(inner, serverConfig()))
		time.Sleep(time.Minute)
		inner.free.Store(50)
		for range 300 {
			network.Dial()
		}
		wantPromptVisit(t, network, time.Second)
	})
}

func TestShortagesAreKnownByTheSystemsNumbers(t *testing.T) {
	for number, want := range map[error]bool{errno.EMFILE: true, errno.ENOBUFS: true, errno.ENOMEM: true, errno.EACCES: false} {
		if err := (&net.OpError{Op: "accept", Err: os.NewSyscallError("accept", number)}); isShortage(err) != want {
			t.Errorf("%v: got %v", err, !want)
		}
	}
}

func TestClosingTheListenerCutsWhatItHolds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := testnet.Listen(testnet.Link{})
		l := NewListener(network, serverConfig())
		stranger, unaccepted := network.Dial(), Client(network.Dial(), clientConfig())
		defer unaccepted.Close()
		wantErr(t, "handshake", unaccepted.Handshake(), nil)
		synctest.Wait()
		began := time.Now()
		l.Close()
		wantData(t, stranger, nil, nil)
		wantData(t, unaccepted, nil, ErrTruncated)
		_, err := l.Accept()
		if wantErr(t, "Accept", err, net.ErrClosed); time.Since(began) != 0 {
			t.Errorf("took %v", time.Since(began))
		}
	})
}

func TestListenerReportsABadConfig(t *testing.T) {
	for _, cfg := range []*Config{
		nil, {Key: serverKey}, {VerifyPeer: AnyPeer}, {Key: serverKey, VerifyPeer: AnyPeer, MaxHandshakes: -1},
		{GetConfig: serverConfig, PSK: make([]byte, 32)},
	} {
		_, listenErr := Listen("tcp", "127.0.0.1:0", cfg)
		_, acceptErr := NewListener(testnet.Listen(testnet.Link{}), cfg).Accept()
		if listenErr == nil || acceptErr == nil {
			t.Errorf("%+v: Listen: %v; Accept: %v", cfg, listenErr, acceptErr)
		}
	}
}

func TestKeysAndPeersChangeWhileListening(t *testing.T) {
	var current atomic.Pointer[Config]
	failures := make(chan error, 1)
	network := testnet.Listen(testnet.Link{})
	echoAll(t, NewListener(network, &Config{GetConfig: current.Load, HandshakeFailed: func(_ net.Addr, err error) { failures <- err }}))
	newKey := must(GenerateKey())
	oldPin, newPin := clientConfig(), &Config{Key: clientKey, Peers: []PublicKey{newKey.Public()}}
	for _, stage := range []struct {
		cfg            *Config
		oldPin, newPin error
	}{
		{serverConfig(), nil, ErrKeyMismatch},
		{&Config{Key: newKey, OldKeys: []*PrivateKey{serverKey}, Peers: []PublicKey{clientKey.Public()}}, nil, nil},
		{&Config{Key: newKey, Peers: []PublicKey{otherKey.Public()}}, ErrKeyMismatch, ErrRefused},
		{nil, ErrTruncated, ErrTruncated},
	} {
		current.Store(stage.cfg)
		for cfg, want := range map[*Config]error{oldPin: stage.oldPin, newPin: stage.newPin} {
			err := visit(network.Dial(), cfg)
			if errors.Is(err, syscall.EPIPE) { // the server hung up before message 1
				err = ErrTruncated
			}
			if wantErr(t, "client", err, want); err != nil && <-failures == nil {
				t.Error("HandshakeFailed got no error")
			}
		}
	}
}

func TestHTTPHandlerKnowsItsPeerWhileAHandshakeStalls(t *testing.T) {
	l := must(Listen("tcp", "127.0.0.1:0", serverConfig()))
	conns := make(chan *Conn, 1)
	web := &http.Server{
		ConnState: func(c net.Conn, state http.ConnState) {
			if state == http.StateNew {
				conns <- c.(*Conn)
			}
		},
		Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			_, _ = io.WriteString(w, (<-conns).ConnectionState().Peer.String())
		}),
	}
	served := async(func() error { return web.Serve(l) })
	defer func() { _, _ = web.Close(), served() }()

	stalled := must(net.Dial("tcp", l.Addr().String()))
	defer stalled.Close()
	must(io.WriteString(stalled, "KEYAK\n"))
	client := http.Client{Transport: &http.Transport{DialContext: (&Dialer{Config: clientConfig()}).DialContext, DisableKeepAlives: true}}
	response, err := client.Get("http://" + l.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	wantData(t, response.Body, []byte(clientKey.Public().String()), nil)
}
