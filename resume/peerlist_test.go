package resume

import (
	"context"
	"errors"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestRemovingAKeyEndsItsSessionAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var peers channel.PeerList
		peers.Add(clientKey.Public(), "client")
		network := testnet.Listen(testnet.Link{})
		ln := NewListener(channel.NewListener(network, &channel.Config{Key: serverKey, PeerList: &peers}), nil)
		defer ln.Close()
		client := must(Dial(t.Context(), func(ctx context.Context) (*channel.Conn, error) {
			conn := channel.Client(network.Dial(), clientConfig(clientKey))
			return conn, conn.HandshakeContext(ctx)
		}, nil))
		server := must(ln.Accept())
		if state, ok := channel.StateOf(server); !ok || state.Peer != clientKey.Public() {
			t.Errorf("StateOf gave %v, %v", state.Peer, ok)
		}

		// What the key has sent, and nobody has read, goes with it.
		wantErr(t, "Write", errors.Join(write(client, []byte("unread")), client.CloseWrite()), nil)
		synctest.Wait()
		began := time.Now()
		peers.Remove(clientKey.Public())
		synctest.Wait()
		err := readByte(server)
		if _, ok := errors.AsType[*channel.UntrustedPeerError](err); !ok || time.Since(began) > time.Second {
			t.Errorf("the server read %v after %v", err, time.Since(began))
		}
		wantErr(t, "the server's Read", err, io.ErrUnexpectedEOF)
		wantErr(t, "the client's Read", readByte(client), ErrRefused)
		<-client.Done()
		<-server.(*Conn).Done()
	})
}

func TestRemovedKeyLosesASessionThatHasNoLink(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		var peers channel.PeerList
		peers.Add(clientKey.Public(), "client")
		w.inner = testnet.Listen(wan)
		w.ln = NewListener(channel.NewListener(w.inner, &channel.Config{Key: serverKey, PeerList: &peers}), nil)
		client, server := w.connect()
		wantErr(w.T, "Write", write(client, []byte("unread")), nil)
		time.Sleep(time.Second)
		w.blackout(true)
		time.Sleep(time.Minute)
		peers.Remove(clientKey.Public())
		w.takes(0, time.Second, "ending", func() { <-server.Done() })
		if _, ok := errors.AsType[*channel.UntrustedPeerError](readByte(server)); !ok {
			w.Errorf("the server read %v", readByte(server))
		}
	})
}
