package reconnect

import (
	"context"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/keyaknet/keyaknet/internal/errno"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/mux"
)

// each simulates test for every protocol in every style.
func each(t *testing.T, protocols []protocol, styles []style, test func(*world, service)) {
	for _, p := range protocols {
		for _, s := range styles {
			t.Run(p.name+", "+string(s), func(t *testing.T) {
				simulate(t, func(w *world) { test(w, service{protocol: p, style: s}) })
			})
		}
	}
}

// net/http reuses an idle connection without asking the Dialer.
var dialling = []protocol{streams, httpOneShot, gRPC}

func TestADeadReplicaIsLeft(t *testing.T) {
	each(t, allProtocols, allStyles, func(w *world, s service) {
		c, replicas := w.start(2, s)
		c.wantCall(time.Second)
		replicas[0].losePower()
		calls := repeat(80, 500*time.Millisecond, func(int) call { return c.call(0, 3*time.Second) })
		limit := recoveryLimit
		if s.style == plain {
			limit = 30 * time.Second // mux.Config.LinkTimeout
		}
		w.wantNoneFailed(calls[limit/(500*time.Millisecond):])
	})
}

func TestRollingRestartsFailNoCall(t *testing.T) {
	each(t, allProtocols, allStyles, func(w *world, s service) {
		c, replicas := w.start(2, s)
		go func() {
			for i := range 6 {
				time.Sleep(300*time.Millisecond + 137*time.Microsecond)
				replicas[i%2].stop()
				time.Sleep(100 * time.Millisecond)
				replicas[i%2].start()
			}
		}()
		w.wantNoneFailed(repeat(1000, 3*time.Millisecond, func(int) call { return c.call(7*time.Millisecond, time.Minute) }))
		if c.sessionsMade() < 3 {
			w.Errorf("only %d sessions were made", c.sessionsMade())
		}
	})
}

func TestNewWorkLeavesADoomedSession(t *testing.T) {
	each(t, dialling, allStyles, func(w *world, s service) {
		c, replicas := w.start(1, s)
		c.wantCall(time.Second)
		replicas[0].crash()
		time.Sleep(100 * time.Millisecond)
		replicas[0].start()
		time.Sleep(time.Second)
		c.wantCall(500 * time.Millisecond)
	})
}

func TestCallersThatWaitOutlastTheSessionThatIsAway(t *testing.T) {
	each(t, []protocol{streams}, resuming, func(w *world, s service) {
		c, replicas := w.start(1, s)
		c.wantCall(time.Second)
		replicas[0].crash()
		time.AfterFunc(10*time.Second, replicas[0].start)
		time.Sleep(time.Second)
		w.wantNoneFailed(repeat(50, 0, func(int) call { return c.call(0, time.Minute) }))
	})
}

func TestADialerLeavesASessionThatItsUserShutsDown(t *testing.T) {
	each(t, []protocol{streams}, allStyles, func(w *world, s service) {
		c, _ := w.start(1, s)
		long, st := c.longCall(time.Minute), must(c.Open(w.Context()))
		st.Close()
		shut := testnet.Async(func() error { return st.Session().Shutdown(w.Context()) })
		time.Sleep(time.Millisecond)
		c.wantCall(time.Second)
		wantErr(w.T, "the long call", long(), nil)
		wantErr(w.T, "Shutdown", shut(), nil)
	})
}

func TestAFullSessionGetsASuccessor(t *testing.T) {
	for name, tt := range map[string]struct{ calls, ours, theirs int }{
		"by default":           {1200, 0, 0},
		"at our own limit":     {100, 8, 0},
		"at the server's":      {100, 0, 16},
		"at a server's of one": {10, 0, 1},
	} {
		t.Run(name, func(t *testing.T) {
			each(t, []protocol{streams, httpOneShot}, []style{plain, turnsOutside}, func(w *world, s service) {
				s.dialer.MaxStreams, s.server.MaxStreams = tt.ours, tt.theirs
				c, _ := w.start(1, s)
				w.wantNoneFailed(repeat(tt.calls, 0, func(int) call { return c.call(10*time.Second, 15*time.Second) }))
			})
		})
	}
}

func TestAnOldSessionMakesWayForANewReplica(t *testing.T) {
	each(t, dialling, allStyles, func(w *world, s service) {
		s.dialer.MaxSessionAge = 10 * time.Second
		c, replicas := w.start(2, s)
		long := c.longCall(time.Minute)
		calls := repeat(150, 100*time.Millisecond, func(int) call { return c.call(0, time.Second) })
		w.wantNoneFailed(calls)
		if first, last := w.ranOn(calls[80]), w.ranOn(calls[100]); first != replicas[0].addr || last != replicas[1].addr {
			w.Errorf("calls ran on %s before the age, and on %s after it", first, last)
		}
		wantErr(w.T, "the call on the old session", long(), nil)
	})
}

func TestAnOldSessionServesOnIfThereIsNoOther(t *testing.T) {
	for name, deny := range map[string]func(*client){
		"refused":    func(c *client) { c.refused = true },
		"unanswered": func(c *client) { c.replicas = []*replica{{addr: "gone:7000", dark: true}} },
	} {
		t.Run(name, func(t *testing.T) {
			each(t, dialling, []style{plain, turnsOutside}, func(w *world, s service) {
				s.dialer.MaxSessionAge = 10 * time.Second
				c, _ := w.start(1, s)
				c.wantCall(time.Second)
				w.with(func() { deny(c) })
				w.wantNoneFailed(repeat(120, 500*time.Millisecond, func(int) call { return c.call(0, 2*time.Second) }))
			})
		})
	}
}

func TestGRPCFailsFastWithTheCause(t *testing.T) {
	each(t, []protocol{gRPC}, allStyles, func(w *world, s service) {
		c, replicas := w.start(1, s)
		replicas[0].crash()
		for range 20 {
			w.takes(time.Second, "a call", func() {
				if err := c.call(0, time.Minute).err; status.Code(err) != codes.Unavailable || !strings.Contains(err.Error(), errno.ECONNREFUSED.Error()) {
					w.Errorf("got %v, want Unavailable and the refusal", err)
				}
			})
			time.Sleep(time.Second)
		}
		replicas[0].start()
		time.Sleep(5 * time.Second)
		c.wantCall(time.Second)
	})
}

func TestAbandonedCallsNeverRun(t *testing.T) {
	each(t, dialling, resuming, func(w *world, s service) {
		c, _ := w.start(1, s)
		long := c.longCall(time.Minute)
		go w.during(&c.offline, 30*time.Second, nil)
		time.Sleep(noticeLimit)
		calls := repeat(20, 100*time.Millisecond, func(int) call { return c.call(0, 2*time.Second) })
		wantErr(w.T, "the call that waited", long(), nil)
		c.wantCall(time.Second)
		for _, k := range calls {
			if k.err == nil || w.ranOn(k) != "" {
				w.Errorf("the call %s ran, with the error %v", k.id, k.err)
			}
		}
	})
}

func TestASessionThatCarriesNoDataGetsASuccessor(t *testing.T) {
	for _, direction := range []string{"up", "down"} {
		t.Run(direction, func(t *testing.T) {
			each(t, []protocol{streams}, resuming, func(w *world, s service) {
				core, logs := observer.New(zap.WarnLevel)
				s.dialer.Logger = zap.New(core)
				c, _ := w.start(1, s)
				*map[string]*int{"up": &c.largestUp, "down": &c.largestDown}[direction] = 1480
				ctx, cancel := context.WithTimeout(w.Context(), time.Second)
				defer cancel()
				if c.send(ctx, "0s/"+strings.Repeat("x", 5000)) == nil {
					w.Fatal("a large call got through")
				}
				w.wantNoneFailed(repeat(60, time.Second, func(int) call { return c.call(0, 3*time.Second) })[25:])
				if warnings := logs.All(); len(warnings) == 0 || !strings.Contains(warnings[0].ContextMap()["error"].(string), "MTU") {
					w.Errorf("no warning names the likely cause: %v", warnings)
				}
			})
		})
	}
}

func TestADialersTimeoutIsATimeout(t *testing.T) {
	each(t, []protocol{streams}, allStyles, func(w *world, s service) {
		for _, fail := range []func(*replica){(*replica).crash, (*replica).losePower} {
			c, replicas := w.start(1, s)
			fail(replicas[0])
			_, err := c.Open(context.Background())
			if netErr, ok := err.(net.Error); !ok || !netErr.Timeout() || !os.IsTimeout(err) { //nolint:errorlint // as old callers ask
				w.Errorf("%v is no timeout", err)
			}
			wantErr(w.T, "Open", err, context.DeadlineExceeded)
		}
	})
}

func TestResumeAtOneEndIsNamed(t *testing.T) {
	for _, styles := range [][2]style{{plain, turnsOutside}, {turnsOutside, plain}} {
		simulate(t, func(w *world) {
			c := w.client("client", service{protocol: streams, style: styles[0]}, w.replicas(1, service{protocol: streams, style: styles[1]})...)
			if k := c.call(0, time.Minute); k.err == nil || !strings.Contains(k.err.Error(), "both ends run package resume") || k.ended > time.Second {
				w.Errorf("a client %s got after %v: %v", styles[0], k.ended, k.err)
			}
		})
	}
}

func TestAnAbsentSessionGivesItsPlaceToItsOwnKey(t *testing.T) {
	each(t, []protocol{streams}, resuming, func(w *world, s service) {
		s.server = mux.Config{MaxSessions: 1}
		before, replicas := w.start(1, s)
		before.wantCall(time.Second)
		w.change(func() { before.offline = true })
		time.Sleep(10 * time.Second)
		if w.client("stranger", s, replicas...).call(0, time.Second).err == nil {
			w.Error("another key took the place")
		}
		after := w.client("rebooted", s, replicas...)
		after.keys.Store(before.keys.Load())
		after.wantCall(time.Second)
	})
}

func TestCloseInABlackoutTakesFiveSeconds(t *testing.T) {
	each(t, []protocol{streams}, allStyles, func(w *world, s service) {
		for _, after := range []time.Duration{0, 10 * time.Second} {
			c := w.client(after.String(), s, w.replicas(1, s)...)
			c.wantCall(time.Second)
			time.Sleep(3 * time.Second)
			w.change(func() { c.offline = true })
			time.Sleep(after)
			w.takes(5*time.Second, "Close", func() { wantErr(w.T, "Close", c.Close(), nil) })
		}
	})
}
