package keyakgrpc_test

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
	"google.golang.org/grpc/credentials"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/admission"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/keyakgrpc"
)

// shake runs both handshakes, and returns nil for the connection of a failed one.
func shake(ctx context.Context, client, server credentials.TransportCredentials) (clientConn, serverConn net.Conn) {
	left, right := testnet.Pipe(testnet.Link{})
	done := make(chan struct{})
	go func() {
		defer close(done)
		serverConn, _, _ = server.ServerHandshake(right)
	}()
	clientConn, _, _ = client.ClientHandshake(ctx, "name", left)
	<-done
	return clientConn, serverConn
}

func TestClientErrorsSayWhetherToRetry(t *testing.T) {
	good := config(clientKey, serverKey)
	silent := func(net.Conn) {}
	server := func(conn net.Conn) { _ = channel.Server(conn, config(serverKey, clientKey)).Handshake() }
	for _, tt := range []struct {
		name      string
		cfg       *channel.Config
		server    func(net.Conn)
		limit     time.Duration
		want      error // nil for any
		temporary bool
	}{
		{"context deadline", good, silent, time.Second, context.DeadlineExceeded, true},
		{"handshake timeout", good, silent, time.Hour, os.ErrDeadlineExceeded, true},
		{"cut", good, func(c net.Conn) { _ = c.(*testnet.Conn).CloseWrite() }, time.Hour, channel.ErrTruncated, true},
		{"refused", config(strangerKey, serverKey), server, time.Hour, channel.ErrRefused, false},
		{"wrong server key", config(clientKey, strangerKey), server, time.Hour, channel.ErrKeyMismatch, false},
		{"other protocol", good, func(c net.Conn) { _, _ = io.WriteString(c, "HTTP/1.1 400 Bad Request\r\n\r\n") }, time.Hour, channel.ErrNotKeyaknet, false},
		{"nil config", nil, silent, time.Hour, nil, false},
		{"no peers", &channel.Config{}, silent, time.Hour, nil, false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				left, right := testnet.Pipe(testnet.Link{})
				defer func() { _ = right.Close() }()
				go tt.server(right)
				ctx, cancel := context.WithTimeout(t.Context(), tt.limit)
				defer cancel()
				_, _, err := keyakgrpc.NewCredentials(tt.cfg).ClientHandshake(ctx, "name", left)
				if err == nil || tt.want != nil && !errors.Is(err, tt.want) {
					t.Fatalf("got %v, want %v", err, tt.want)
				}
				if got := err.(interface{ Temporary() bool }).Temporary(); got != tt.temporary {
					t.Errorf("Temporary of %q = %v", err, got)
				}
				if !left.Closed() {
					t.Error("the transport is open")
				}
			})
		})
	}
}

func TestCancelEndsAStalledHandshake(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		left, _ := testnet.Pipe(testnet.Link{})
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, cancel)
		start := time.Now()
		_, _, err := keyakgrpc.NewCredentials(config(clientKey, serverKey)).ClientHandshake(ctx, "name", left)
		if !errors.Is(err, context.Canceled) || time.Since(start) != time.Second {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}

func TestConnectionOutlivesItsContextAndOwnsItsTransport(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		client, server := shake(ctx, keyakgrpc.NewCredentials(config(clientKey, serverKey)), keyakgrpc.NewCredentials(config(serverKey, clientKey)))
		cancel()
		time.Sleep(time.Minute)
		must(io.WriteString(client, "hello"))
		client.Close()
		if got := string(must(io.ReadAll(server))); got != "hello" {
			t.Errorf("read %q", got)
		}
		server.Close()
		for _, conn := range []net.Conn{client, server} {
			if !conn.(*channel.Conn).NetConn().(*testnet.Conn).Closed() {
				t.Error("Close left the transport open")
			}
		}
	})
}

func TestServerHandshakeKeepsGRPCsDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, right := testnet.Pipe(testnet.Link{})
		start := time.Now()
		_ = right.SetDeadline(start.Add(time.Second))
		_, _, err := keyakgrpc.NewCredentials(config(serverKey, clientKey)).ServerHandshake(right)
		if !errors.Is(err, os.ErrDeadlineExceeded) || time.Since(start) != time.Second {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}

func TestProbersDoNotDrownTheLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		core, logs := observer.New(zap.WarnLevel)
		cfg := config(serverKey, clientKey)
		cfg.Logger = zap.New(core)
		creds := keyakgrpc.NewCredentials(cfg)
		for range 50 {
			left, right := testnet.Pipe(testnet.Link{})
			_ = left.Close()
			if _, _, err := creds.Clone().ServerHandshake(right); err != io.EOF { //nolint:errorlint // as gRPC compares
				t.Fatalf("got %v, want io.EOF", err)
			}
		}
		shake(t.Context(), keyakgrpc.NewCredentials(config(strangerKey, serverKey)), creds)
		if probes, refusals := logs.FilterMessage("client dropped").Len(), logs.FilterMessage("client refused").Len(); probes != 5 || refusals != 1 {
			t.Errorf("logged %d probes and %d refusals, want 5 and 1", probes, refusals)
		}
	})
}

func TestCopiesAreIndependent(t *testing.T) {
	cfg := config(clientKey, serverKey)
	creds := keyakgrpc.NewCredentials(cfg)
	cfg.Peers[0] = strangerKey.Public()
	clone := creds.Clone()
	if err := clone.OverrideServerName("other"); err != nil { //nolint:staticcheck // deprecated, but in the interface
		t.Fatal(err)
	}
	if got, want := creds.Info(), (credentials.ProtocolInfo{SecurityProtocol: "keyaknet"}); got != want || clone.Info() == want {
		t.Errorf("Info = %+v, and the clone's %+v", got, clone.Info())
	}
	client, server := shake(t.Context(), clone, keyakgrpc.NewCredentials(config(serverKey, clientKey)))
	if client == nil || server == nil {
		t.Fatal("the clone cannot connect")
	}
	client.Close()
	server.Close()
}

func TestSilentStrangersAreBoundedAndHoldNobodyUp(t *testing.T) {
	for places, silent := range map[int]int{0: 5000, 8: 50} {
		synctest.Test(t, func(t *testing.T) {
			cfg := config(serverKey, clientKey)
			cfg.MaxHandshakes = places
			creds, places := keyakgrpc.NewCredentials(cfg), cmp.Or(places, admission.DefaultSize)
			var strangers []*testnet.Conn
			for range silent {
				_, right := testnet.Pipe(testnet.Link{})
				strangers = append(strangers, right)
				go func() { _, _, _ = creds.Clone().ServerHandshake(right) }()
			}
			wantHeld := func(most int) {
				t.Helper()
				synctest.Wait()
				if strangers = slices.DeleteFunc(strangers, (*testnet.Conn).Closed); len(strangers) > most {
					t.Errorf("%d strangers are held, want at most %d", len(strangers), most)
				}
			}
			wantHeld(places + admission.DefaultSize)

			start := time.Now()
			client, server := shake(t.Context(), keyakgrpc.NewCredentials(config(clientKey, serverKey)), creds)
			if client == nil || server == nil || time.Since(start) > time.Second {
				t.Fatalf("a real client has %v after %v", client, time.Since(start))
			}
			client.Close()
			server.Close()
			wantHeld(places)
			time.Sleep(10 * time.Second)
			wantHeld(0)
		})
	}
}
