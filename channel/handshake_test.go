package channel

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/keyak"
)

func TestConnectionState(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := testnet.Pipe(testnet.Link{})
		client, server := wrap(t, a, b)
		client.cfg.NextProtos, server.cfg.NextProtos = []string{"x", "y"}, []string{"y"}
		client.cfg.Instances = []keyak.Instance{keyak.Sea}
		shaken := async(client.Handshake)
		synctest.Wait()
		if early := client.ConnectionState(); early != (ConnectionState{}) {
			t.Errorf("during a stalled handshake: %+v", early)
		} else if _, err := early.ExportKeyingMaterial("early", nil, 1); err == nil {
			t.Error("exported before the handshake")
		}
		wantErr(t, "handshake", errors.Join(server.Handshake(), shaken()), nil)

		var exported [][]byte
		for c, peer := range map[*Conn]*PrivateKey{client: serverKey, server: clientKey} {
			got := c.ConnectionState()
			if want := (ConnectionState{true, peer.Public(), "IK", keyak.Sea, "y", "", got.exporter, certificates{}}); got != want {
				t.Errorf("got %+v, want %+v", got, want)
			}
			secret, err := got.ExportKeyingMaterial("label", []byte("context"), 32)
			wantErr(t, "exporter", err, nil)
			exported = append(exported, secret)
		}
		if !bytes.Equal(exported[0], exported[1]) {
			t.Errorf("the ends export %x", exported)
		}
	})
}

func TestASilentPeerRunsIntoEachLimit(t *testing.T) {
	for name, test := range map[string]struct {
		call  func(*Conn) error
		want  error
		after time.Duration
		final bool
	}{
		"write deadline alone": {func(c *Conn) error {
			_ = c.SetWriteDeadline(time.Now().Add(time.Second))
			return write(c, []byte{0})
		}, os.ErrDeadlineExceeded, time.Second, false},
		"read deadline alone": {func(c *Conn) error {
			_ = c.SetReadDeadline(time.Now().Add(time.Second))
			return readByte(c)
		}, os.ErrDeadlineExceeded, time.Second, false},
		"context": {func(c *Conn) error {
			ctx, cancel := context.WithCancel(context.Background())
			time.AfterFunc(time.Second, cancel)
			return c.HandshakeContext(ctx)
		}, context.Canceled, time.Second, true},
		"default timeout": {(*Conn).Handshake, os.ErrDeadlineExceeded, 10 * time.Second, true},
		"HandshakeTimeout": {func(c *Conn) error {
			c.cfg.HandshakeTimeout = time.Minute
			return c.Handshake()
		}, os.ErrDeadlineExceeded, time.Minute, true},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a, b := testnet.Pipe(testnet.Link{})
				client, _ := wrap(t, a, b)
				began := time.Now()
				wantErr(t, name, test.call(client), test.want)
				synctest.Wait()
				if took := time.Since(began); took != test.after || a.Closed() != test.final {
					t.Errorf("failed after %v; socket closed: %v", took, a.Closed())
				}
			})
		})
	}
}

func TestLimitsEndWithTheHandshake(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := testnet.Pipe(testnet.Link{})
		client, server := wrap(t, a, b)
		ctx, cancel := context.WithCancel(t.Context())
		served := async(server.Handshake)
		wantErr(t, "handshake", errors.Join(client.HandshakeContext(ctx), served()), nil)
		cancel()
		time.Sleep(time.Hour)
		wantErr(t, "later use", errors.Join(client.HandshakeContext(ctx), write(client, []byte{0}), readByte(server)), nil)
	})
}

func TestDialSaysWhyItFailed(t *testing.T) {
	addr := serveTCP(t, serverConfig())
	xx := []PublicKey{otherKey.Public(), clientKey.Public()}
	for want, cfg := range map[error]*Config{
		ErrRefused:     {Key: otherKey, Peers: []PublicKey{serverKey.Public()}},
		ErrKeyMismatch: {Key: clientKey, Peers: xx[:1]},
		errNoConfig:    nil,
	} {
		_, err := Dial("tcp", addr, cfg)
		wantErr(t, "Dial", err, want)
	}
	conn, err := (&Dialer{Config: &Config{Key: clientKey, Peers: xx}}).Dial("tcp", addr)
	if untrusted, ok := errors.AsType[*UntrustedPeerError](err); !ok || untrusted.Key != serverKey.Public() || conn != nil {
		t.Errorf("got %v, %v; want the key that the server showed", conn, err)
	}
}

func TestDialerTimeoutCoversTheHandshake(t *testing.T) {
	mute := must(net.Listen("tcp", "127.0.0.1:0"))
	defer mute.Close()
	d := Dialer{NetDialer: &net.Dialer{Timeout: 20 * time.Millisecond}, Config: clientConfig()}
	_, err := d.Dial("tcp", mute.Addr().String())
	wantErr(t, "Dial", err, context.DeadlineExceeded)
}

func TestRealTLSAndHTTPPeersAreNamed(t *testing.T) {
	web := httptest.NewUnstartedServer(http.NotFoundHandler())
	web.Config.ErrorLog = log.New(io.Discard, "", 0)
	web.Start()
	defer web.Close()
	if _, err := Dial("tcp", web.Listener.Addr().String(), clientConfig()); !errors.Is(err, ErrNotKeyaknet) || !strings.Contains(err.Error(), "HTTP") {
		t.Errorf("dialling a web server: %v", err)
	}

	a, b := testnet.Pipe(testnet.Link{})
	tried := async(tls.Client(a, &tls.Config{ServerName: "example"}).Handshake)
	if err := Server(b, serverConfig()).Handshake(); !errors.Is(err, ErrNotKeyaknet) || !strings.Contains(err.Error(), "TLS") || tried() == nil {
		t.Errorf("serving a TLS client: %v", err)
	}

	a, b = testnet.Pipe(testnet.Link{})
	served := async(func() error { return errors.Join(tls.Server(b, &tls.Config{}).Handshake(), b.Close()) })
	if err := Client(a, clientConfig()).Handshake(); served() == nil || err == nil || !strings.Contains(err.Error(), "TLS") {
		t.Errorf("dialling a TLS server: %v", err)
	}
}

func TestLogsHoldNoSecret(t *testing.T) {
	core, logs := observer.New(zap.DebugLevel)
	psk := testnet.Data(1, 32)
	for _, clientPSK := range [][]byte{psk, testnet.Data(2, 32)} {
		a, b := testnet.Pipe(testnet.Link{})
		client, server := wrap(t, a, b)
		client.cfg.PSK, server.cfg.PSK = clientPSK, psk
		client.cfg.Logger, server.cfg.Logger = zap.New(core), zap.New(core)
		_ = shake(client, server)
	}
	var text string
	for _, entry := range logs.All() {
		text += fmt.Sprintln(entry.Message, entry.ContextMap())
	}
	if logs.Len() != 4 || !strings.Contains(text, clientKey.Public().String()) {
		t.Errorf("the log is:\n%s", text)
	}
	for _, secret := range []string{base64.StdEncoding.EncodeToString(psk), hex.EncodeToString(psk), fmt.Sprintf("%d", psk)} {
		if strings.Contains(text, secret) {
			t.Errorf("the PSK is in:\n%s", text)
		}
	}
}

func TestCloneSharesNoSlice(t *testing.T) {
	fresh := func() *Config {
		return &Config{OldKeys: []*PrivateKey{otherKey}, Peers: []PublicKey{{1}}, PSK: []byte{1}, Instances: keyak.Fastest(), NextProtos: []string{"x"}}
	}
	cfg := fresh()
	clone := cfg.Clone()
	clone.OldKeys[0], clone.Peers[0], clone.PSK[0], clone.Instances[0], clone.NextProtos[0] = nil, PublicKey{}, 0, keyak.River, ""
	if fmt.Sprint(cfg) != fmt.Sprint(fresh()) || (*Config)(nil).Clone() != nil {
		t.Errorf("the original became %v", cfg)
	}
}
