package scenario

import (
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/client"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/server"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// scaled returns n, or a fifth of it under the race detector, which makes moving
// bytes ten times slower. On Windows, where each reset waits for the data before
// it, it returns a twentieth.
func scaled(n int) int {
	switch {
	case runtime.GOOS == "windows":
		return n / 20
	case testnet.RaceEnabled():
		return n / 5
	}
	return n
}

// descriptors counts the open ones, or returns 0 where that cannot be done.
func descriptors() int {
	if runtime.GOOS == "windows" {
		return 0 // Wine would show its own, of which each thread has some
	}
	entries, _ := os.ReadDir("/dev/fd")
	return len(entries)
}

// wantNoLeak runs round many times, and checks that the process returns to where
// it was after the first.
func (r *rig) wantNoLeak(rounds int, round func(), logs ...logs) {
	r.Helper()
	settled := func() int64 {
		for _, l := range logs {
			l.TakeAll()
		}
		return testnet.LiveHeap()
	}
	round()
	r.closeConns()
	heap, files, goroutines := settled(), descriptors(), runtime.NumGoroutine()
	for range rounds {
		round()
		r.closeConns()
	}
	r.await("descriptors and goroutines to return to their level", func() bool {
		return descriptors() <= files && runtime.NumGoroutine() <= goroutines
	})
	// A session lets go of its last streams and buffers at its next heartbeat.
	r.await("the heap to return to its level", func() bool { return settled() < heap+128<<10 })
}

func TestAbortedDownloadsLeaveNothingBehind(t *testing.T) {
	for _, mode := range []endpoint.Mode{endpoint.Local, endpoint.Reverse} {
		r, _ := onLoopback(t)
		s, rt, to := r.simple(mode)
		r.wantNoLeak(scaled(500), func() {
			visitor, served := rt.open(to)
			stopped := flood(served)
			r.wantNext(visitor, zeros)
			visitor.Close()
			if err := stopped(); errors.Is(err, os.ErrDeadlineExceeded) {
				t.Fatal("the source was never stopped")
			}
		}, s.logs, rt.client.logs)
	}
}

func TestCutLinksLeaveNothingBehind(t *testing.T) {
	r, network := onLoopback(t)
	s, to := r.server(r.peer("a", anywhere)), r.target("127.0.0.1:0")
	forwards := []string{noResume, set("local", "0:"+to.addr.String()), set("reverse", "0:"+to.addr.String())}
	c, cfg := r.client(s.addr, forwards...), r.clientConfig(s.addr, forwards...)
	r.wantNoLeak(scaled(500), func() {
		visitor, served := r.dial(c.forwardAddr()), to.accept()
		r.wantWorking(visitor, served)
		network.cutLinks()
		r.wantReset(visitor, served)
		r.check(c.Reload(cfg)) // skips the pause before the next attempt
		c.forwardAddr()
	}, s.logs, c.logs)
}

func TestResumingLeavesNothingBehind(t *testing.T) {
	r, network := onLoopback(t)
	s, rt, to := r.simple(endpoint.Local)
	r.wantNoLeak(scaled(200), func() {
		visitor, served := rt.open(to)
		network.cutLinks()
		r.wantWorking(visitor, served)
		visitor.Close()
		r.wantReset(served)
	}, s.logs, rt.client.logs)
}

func TestStalledConnectionsHoldUpNobodyAndBoundedMemory(t *testing.T) {
	stalled, active := scaled(450), scaled(550)
	simulate(t, func(r *rig, _ *fakeNet) {
		_, rt, to := r.simple(endpoint.Local)
		rt.client.forwardAddr()
		before := testnet.LiveHeap()
		for range stalled {
			_, served := rt.open(to)
			flood(served)
		}
		time.Sleep(time.Second)

		// The fake clock stands still unless something has to wait for a timer.
		data := testnet.Data(1, 64<<10)
		r.within(0, "the other transfers", func() {
			pairs := make([][2]net.Conn, active)
			for i := range pairs {
				pairs[i][0], pairs[i][1] = rt.open(to)
			}
			for _, pair := range pairs {
				sent := sendAll(pair[1], data)
				testnet.WantData(r.T, pair[0], data, nil)
				r.check(sent())
			}
		})
		// docs/tunnel-reference.md gives this bound for each process. Here it covers both,
		// and the fake sockets too.
		bound := int64(stalled+active)*(768<<10) + 64<<20
		if held := testnet.LiveHeap() - before; held > bound {
			r.Errorf("%d MiB are held, more than %d", held>>20, bound>>20)
		}
	})
}

func (r *rig) get(at endpoint.Addr, path string) (status int, body string) {
	r.Helper()
	req := testnet.Must(http.NewRequestWithContext(r.Context(), http.MethodGet, "http://"+at.String()+path, nil))
	resp, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(req)
	r.check(err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	r.check(err)
	return resp.StatusCode, string(text)
}

func TestAdminAddress(t *testing.T) {
	r, _ := onLoopback(t)
	admin, to := set("admin", "127.0.0.1:0"), r.target("127.0.0.1:0")
	s := r.server(admin, r.peer("a", set("allow", to.addr)))
	c := r.client(s.addr, admin, set("local", "0:"+to.addr.String(), "0:"+s.addr.String()))
	awaitMetrics := func(at endpoint.Addr, lines ...string) {
		t.Helper()
		for _, line := range lines {
			r.await(line, func() bool {
				_, body := r.get(at, "/metrics")
				return strings.Contains(body, "\nkeyak_tunnel_"+line+"\n")
			})
		}
	}
	wantStatus := func(at endpoint.Addr, path string, want int) {
		t.Helper()
		if status, body := r.get(at, path); status != want {
			t.Errorf("%s: got %d %q, want %d", path, status, body, want)
		}
	}

	visitor, served := r.dial(c.forwardAddr()), to.accept()
	wantStatus(s.AdminAddr(), "/readyz", http.StatusOK)
	wantStatus(c.AdminAddr(), "/readyz", http.StatusOK)
	awaitMetrics(s.AdminAddr(), `links{peer="a"} 1`, `connections{mode="local",peer="a"} 1`, `build_info{version="v-test"} 1`)
	r.check(errors.Join(sendAll(visitor, []byte("abc"))(), socket.CloseWrite(served)))
	if denied, err := r.Dial("", c.Addrs()[1].String()); err == nil {
		r.wantReset(denied)
	}
	s.ReloadFailed(io.EOF)
	awaitMetrics(s.AdminAddr(), `connections{mode="local",peer="a"} 0`, `bytes_total{direction="received",peer="a"} 3`,
		`connections_total{end="closed",mode="local",peer="a"} 1`, `connections_total{end="denied",mode="local",peer="a"} 1`,
		`reloads_total{result="failed"} 1`)

	r.check(s.Reload(r.serverConfig(admin)))
	awaitMetrics(c.AdminAddr(), `links{peer="`+s.addr.String()+`"} 0`)
	wantStatus(c.AdminAddr(), "/readyz", http.StatusServiceUnavailable)
	wantStatus(c.AdminAddr(), "/healthz", http.StatusOK)
}

func TestFailedStartLeavesNothingOpen(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		busy := r.target("127.0.0.1:1").addr
		_, serverErr := server.Start(r.serverConfig(set("admin", busy)), network, unlogged())
		_, clientErr := client.Start(r.clientConfig(busy, set("socks", "2"), set("reverse", "3:h:3"), set("admin", busy)), network, unlogged())
		if !socket.IsInUse(serverErr) || !socket.IsInUse(clientErr) || len(network.listeners) != 1 {
			r.Errorf("got %v and %v, with %d listeners open", serverErr, clientErr, len(network.listeners))
		}
	})
}
