// Package stacks runs a test of a service over each way of stacking resume and mux
// on a channel.
package stacks

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/mux"
	"github.com/keyaknet/keyaknet/resume"
)

// Dial connects to a test's listener, whatever the address.
type Dial func(ctx context.Context, network, addr string) (net.Conn, error)

// Each runs test on a fake clock for each stack. The test closes ln.
func Each(t *testing.T, server, client *channel.Config, test func(t *testing.T, ln net.Listener, dial Dial)) {
	for name, with := range map[string]struct{ resume, mux bool }{
		"channel": {}, "resume": {resume: true}, "mux": {mux: true}, "mux on resume": {true, true},
	} {
		t.Run(name, func(t *testing.T) {
			testnet.Bubble(t, func(t *testing.T) {
				t.Cleanup(func() { time.Sleep(time.Minute) }) // for connections that are closing
				network := testnet.Listen(testnet.Link{Delay: time.Millisecond})
				ln := channel.NewListener(network, server)
				dialChannel := func(ctx context.Context) (*channel.Conn, error) {
					conn := channel.Client(network.Dial(), client)
					return conn, conn.HandshakeContext(ctx)
				}
				dial := func(ctx context.Context) (net.Conn, error) { return dialChannel(ctx) }
				if with.resume {
					ln = resume.NewListener(ln, nil)
					dial = func(ctx context.Context) (net.Conn, error) { return resume.Dial(ctx, dialChannel, nil) }
				}
				if with.mux {
					dialer := mux.NewDialer(dial, nil)
					t.Cleanup(func() { _ = dialer.Close() })
					test(t, mux.NewListener(ln, nil), dialer.DialContext)
					return
				}
				test(t, ln, func(ctx context.Context, _, _ string) (net.Conn, error) { return dial(ctx) })
			})
		})
	}
}
