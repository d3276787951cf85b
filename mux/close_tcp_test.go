package mux_test

import (
	"context"
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/mux"
	"github.com/keyaknet/keyaknet/resume"
)

// A writer that never reads may have something unread in its socket when it closes.
// The system then resets the connection, and drops what is still to be sent.
func TestClosingLosesNothingOnTheSystemsTCP(t *testing.T) {
	data := testnet.Data(1, 1<<20)
	for name, layers := range map[string]struct{ resumable, streams bool }{
		"resume": {true, false}, "mux": {false, true}, "mux on resume": {true, true},
	} {
		t.Run(name, func(t *testing.T) {
			reader, writer := dialLoopback(t, layers.resumable)
			closeAll := writer.Close
			if layers.streams {
				near, far := testnet.Must(mux.Client(reader, nil)), testnet.Must(mux.Server(writer, nil))
				defer near.Close()
				reader, writer = testnet.Must(near.Open(t.Context())), testnet.Must(far.AcceptStream(t.Context()))
				closeAll = func() error { return errors.Join(writer.Close(), far.Close()) }
			}
			testnet.WantErr(t, "CloseWrite", reader.(testnet.HalfCloser).CloseWrite(), nil)
			sent := testnet.Async(func() error { return errors.Join(testnet.Write(writer, data), closeAll()) })
			testnet.WantData(t, pausingReader{reader}, data, nil)
			testnet.WantErr(t, "writing and closing", sent(), nil)
		})
	}
}

func dialLoopback(t *testing.T, resumable bool) (client, server net.Conn) {
	a, b := testnet.Must(channel.GenerateKey()), testnet.Must(channel.GenerateKey())
	ln := testnet.Must(channel.Listen("tcp", "127.0.0.1:0", &channel.Config{Key: b, Peers: []channel.PublicKey{a.Public()}}))
	address := ln.Addr().String()
	dial := func(ctx context.Context) (*channel.Conn, error) {
		return channel.DialContext(ctx, "tcp", address, &channel.Config{Key: a, Peers: []channel.PublicKey{b.Public()}})
	}
	if resumable {
		ln = resume.NewListener(ln, nil)
		client = testnet.Must(resume.Dial(t.Context(), dial, nil))
	} else {
		client = testnet.Must(dial(t.Context()))
	}
	t.Cleanup(func() {
		client.Close()
		ln.Close()
	})
	return client, testnet.Must(ln.Accept())
}

type pausingReader struct{ io.Reader }

func (r pausingReader) Read(p []byte) (int, error) {
	time.Sleep(time.Millisecond)
	return r.Reader.Read(p)
}
