//go:build linux

package relay

import (
	"context"
	"os"
	"runtime"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/mux"
)

// An awayConn is a link that says whether it is away.
type awayConn struct {
	*testnet.Conn
	away atomic.Bool
}

func (c *awayConn) Away() bool { return c.away.Load() }

// A leftConn is the socket of an application that has gone, as far as the kernel can tell.
type leftConn struct {
	*testnet.Conn
	pipe *os.File // has no reader
}

func (c leftConn) SyscallConn() (syscall.RawConn, error) { return c.pipe.SyscallConn() }

func TestTimeToDeliverStandsStillWhileTheLinkIsAway(t *testing.T) {
	reader, pipe, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	_ = reader.Close()
	t.Cleanup(func() { _ = pipe.Close() })
	for name, run := range map[string]func(*mux.Stream) Result{
		"Run": func(stream *mux.Stream) Result {
			app, ours := testnet.Pipe(testnet.Link{})
			defer func() { _ = app.Close() }()
			go func() { _ = testnet.Write(app, make([]byte, 1<<20)) }()
			return Run(context.Background(), leftConn{ours, pipe}, stream)
		},
		"Pipe": func(stream *mux.Stream) Result {
			_, ours := testnet.Pipe(testnet.Link{})
			in := strings.NewReader(strings.Repeat("x", 2*fitsInSocket))
			return Pipe(context.Background(), in, leftConn{ours, pipe}, stream, func() error { return nil })
		},
	} {
		// yamux pools its timers, and none may cross the bubble's wall.
		emptyPools := func() { runtime.GC(); runtime.GC() }
		emptyPools()
		synctest.Test(t, func(t *testing.T) {
			a, b := testnet.Pipe(testnet.Link{})
			link := &awayConn{Conn: a}
			client, server := testnet.Must(mux.Client(link, nil)), testnet.Must(mux.Server(b, nil))
			defer server.Close()
			defer client.Close()
			const absence = 3 * parkLimit
			link.away.Store(true)
			time.AfterFunc(absence, func() { link.away.Store(false) })
			began := time.Now()
			result := run(testnet.Must(client.Open(t.Context())))
			if took := time.Since(began); (took-absence-parkLimit).Abs() > 2*watchInterval || result.End != Reset {
				t.Errorf("%s gave %+v after %v", name, result, took)
			}
		})
		emptyPools()
	}
}
