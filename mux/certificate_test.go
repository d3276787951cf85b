package mux_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/identity"
	"github.com/keyaknet/keyaknet/internal/testkit/testca"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/mux"
)

// listenByName returns a listener for the names that ca vouches for, and a way to dial it.
func listenByName(t *testing.T, root *testca.Cert, ca *identity.Authority, cfg *mux.Config) (*mux.Listener, func(*identity.Certificate) *mux.Dialer) {
	network := testnet.Listen(testnet.Link{})
	config := func(cert *identity.Certificate) *channel.Config {
		return &channel.Config{Certificate: cert, Authority: ca, PeerNames: []string{"*"}}
	}
	ln := mux.NewListener(channel.NewListener(network, config(root.Issue("server.test").Certificate())), cfg)
	t.Cleanup(func() { _ = ln.Close() })
	return ln, func(cert *identity.Certificate) *mux.Dialer {
		d := mux.NewDialer(func(ctx context.Context) (net.Conn, error) {
			conn := channel.Client(network.Dial(), config(cert))
			return conn, conn.HandshakeContext(ctx)
		}, nil)
		t.Cleanup(func() { _ = d.Close() })
		return d
	}
}

func TestADialerMovesOnBeforeACertificateEnds(t *testing.T) {
	testnet.Bubble(t, func(t *testing.T) {
		root := testca.Root("root")
		var leaf atomic.Pointer[testca.Cert]
		renew := func() { leaf.Store(root.Issue("a.test", testca.Until(time.Now().Add(time.Hour)))) }
		renew()
		ln, dial := listenByName(t, root, root.Authority(), nil)
		d := dial(identity.New(func() (*tls.Certificate, error) { return leaf.Load().TLS(), nil }))
		call := func() (client, server net.Conn) {
			client, server = testnet.Must(d.Open(t.Context())), testnet.Must(ln.Accept())
			if state, _ := channel.StateOf(server); !state.PeerCertificates()[0].Equal(leaf.Load().X509) {
				t.Errorf("a stream at %v is under an old certificate", time.Now())
			}
			return client, server
		}
		client, server := call()
		time.Sleep(20 * time.Minute)
		renew()
		time.Sleep(20 * time.Minute)
		call()

		// This one is not renewed, and no caller comes until it has ended.
		time.Sleep(41 * time.Minute)
		if _, err := d.Open(t.Context()); !errors.Is(err, channel.ErrRefused) || !strings.Contains(err.Error(), "expired") {
			t.Errorf("Open gave %v", err)
		}
		testnet.WantErr(t, "the first stream", errors.Join(testnet.Write(client, []byte{1}), testnet.ReadByte(server)), nil)
	})
}

func TestARevokedPeerIsNotReadEvenIfItHasLeft(t *testing.T) {
	for _, left := range []bool{false, true} {
		testnet.Bubble(t, func(t *testing.T) {
			root := testca.Root("root")
			leaf, file := root.Issue("a.test"), testca.Write(filepath.Join(t.TempDir(), "ca"), root.PEM())
			ln, dial := listenByName(t, root, testnet.Must(identity.LoadAuthority(file)), nil)
			d := dial(leaf.Certificate())
			client := testnet.Must(d.Open(t.Context()))
			testnet.WantErr(t, "writing", errors.Join(testnet.Write(client, []byte("unread")), client.Close()), nil)
			server := testnet.Must(ln.Accept())
			if left {
				_ = d.Close()
			}
			testca.Write(file, root.PEM(), root.CRL(leaf))
			time.Sleep(5 * time.Second)
			data, err := io.ReadAll(server)
			if _, ok := errors.AsType[*channel.UntrustedPeerError](err); !ok || len(data) > 0 {
				t.Errorf("read %q, %v", data, err)
			}
		})
	}
}

func TestAListenerSharesItsSessionsByName(t *testing.T) {
	testnet.Bubble(t, func(t *testing.T) {
		root := testca.Root("root")
		_, dial := listenByName(t, root, root.Authority(), &mux.Config{MaxSessions: 2})
		for _, name := range []string{"greedy.test", "greedy.test", "late.test"} { // each with a key of its own
			if _, err := dial(root.Issue(name).Certificate()).Open(t.Context()); err != nil {
				t.Errorf("%s: %v", name, err)
			}
		}
	})
}
