package reconnect

import (
	"context"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/mux"
	"github.com/keyaknet/keyaknet/resume"
)

func TestASessionOutlastsAPortal(t *testing.T) {
	each(t, allProtocols, resuming, func(w *world, s service) {
		c, _ := w.start(1, s)
		long := c.longCall(time.Minute)
		w.during(&c.portal, 12*time.Second, c.cutNearEnd)
		wantErr(w.T, "the call", long(), nil)
	})
}

func TestRefusalsEndASessionOnlyAfterAWorkingLink(t *testing.T) {
	for name, tt := range map[string]struct {
		before func(*world, *client)
		want   error
	}{
		"a working link": {func(*world, *client) {}, resume.ErrExpired},
		"silence":        {func(w *world, c *client) { w.during(&c.offline, 10*time.Second, nil) }, nil},
		"a portal":       {func(w *world, c *client) { w.during(&c.portal, 2*time.Second, c.cutNearEnd) }, nil},
	} {
		t.Run(name, func(t *testing.T) {
			each(t, []protocol{streams}, resuming, func(w *world, s service) {
				c, _ := w.start(1, s)
				long := c.longCall(time.Minute)
				w.with(func() { c.refused = true })
				tt.before(w, c)
				w.during(&c.refused, 8*time.Second, c.cutNearEnd)
				wantErr(w.T, "the call", long(), tt.want)
			})
		})
	}
}

// A session keeps its time on the goroutine that calls OnEvent. Holding that up is
// thus a pause during which the monotonic clock runs on.
func TestSleepIsNoticedWhileTheClockRunsOn(t *testing.T) {
	each(t, []protocol{streams}, resuming, func(w *world, s service) {
		asleep, awake := make(chan struct{}), make(chan struct{})
		var slept atomic.Bool
		s.resume.RekeyInterval = 2 * time.Minute
		s.resume.OnEvent = func(*resume.Conn, resume.Event) {
			if !slept.Swap(true) {
				close(asleep)
				<-awake
			}
		}
		c, _ := w.start(1, s)
		long := c.longCall(5 * time.Minute)
		<-asleep
		w.change(func() { c.offline = true })
		time.Sleep(time.Minute)
		w.during(&c.refused, 8*time.Second, func() {
			c.cutNearEnd()
			w.change(func() { c.offline = false })
			close(awake)
		})
		wantErr(w.T, "the call", long(), nil)
	})
}

func TestASessionFindsItsOwnServer(t *testing.T) {
	stranger := newKey()
	for name, other := range map[string]func(*replica){
		"does not know it": func(*replica) {},
		"has another key":  func(r *replica) { r.keys.Store(&channel.Config{Key: r.w.keys[1], VerifyPeer: channel.AnyPeer}) },
		"refuses the client": func(r *replica) {
			r.keys.Store(&channel.Config{Key: r.w.keys[1], Peers: []channel.PublicKey{stranger.Public()}})
		},
		"refuses it, with the same key": func(r *replica) {
			r.keys.Store(&channel.Config{Key: r.w.keys[0], Peers: []channel.PublicKey{stranger.Public()}})
		},
		"has crashed":    (*replica).crash,
		"has lost power": (*replica).losePower,
	} {
		t.Run("while the others "+name, func(t *testing.T) {
			simulate(t, func(w *world) {
				c, replicas := w.start(3, service{protocol: streams, style: turnsInside})
				long := c.longCall(time.Minute)
				other(replicas[1])
				other(replicas[2])
				c.cut()
				wantErr(w.T, "the call", long(), nil)
			})
		})
	}
}

func TestItsOwnServersRefusalEndsASessionAtOnce(t *testing.T) {
	each(t, []protocol{streams}, resuming, func(w *world, s service) {
		c, replicas := w.start(1, s)
		long := c.longCall(time.Minute)
		replicas[0].keys.Store(&channel.Config{Key: w.keys[0], Peers: []channel.PublicKey{newKey().Public()}})
		c.cut()
		w.takes(time.Second, "the call", func() { wantErr(w.T, "the call", long(), resume.ErrRefused) })
	})
}

func TestASessionOutlastsItsServersKey(t *testing.T) {
	each(t, []protocol{streams, gRPC}, resuming, func(w *world, s service) {
		c, replicas := w.start(1, s)
		long := c.longCall(time.Minute)
		replicas[0].useKey(1)
		c.cut()
		wantErr(w.T, "the call", long(), nil)
	})
}

func TestAClientThatDropsTheServersOldKeyLosesOnlyItsSession(t *testing.T) {
	each(t, []protocol{streams}, resuming, func(w *world, s service) {
		c, replicas := w.start(1, s)
		long := c.longCall(time.Minute)
		replicas[0].useKey(1)
		c.useKey(c.keys.Load().Key, w.keys[1])
		c.cut()
		time.Sleep(time.Millisecond)
		c.wantCall(time.Second)
		wantErr(w.T, "the call", long(), resume.ErrSessionLost)
	})
}

func TestAGracefulStopDuringAChangeOfLinksFailsNoCall(t *testing.T) {
	for at := time.Duration(0); at < 100*time.Millisecond; at += 4 * time.Millisecond {
		simulate(t, func(w *world) {
			c, replicas := w.start(1, service{protocol: streams, style: turnsOutside, resume: resume.Config{RekeyInterval: 2 * time.Second}})
			long := c.longCall(20 * time.Second)
			time.Sleep(time.Second + at)
			replicas[0].stop()
			wantErr(w.T, "a call through a stop at "+at.String(), long(), nil)
		})
	}
}

func TestASessionKeepsItsOwnKey(t *testing.T) {
	simulate(t, func(w *world) {
		c, replicas := w.start(1, service{protocol: streams, style: turnsOutside})
		long, next := c.longCall(time.Minute), newKey()
		c.useKey(next, w.keys[:]...)
		c.cut()
		wantErr(w.T, "the call", long(), nil)
		replicas[0].stop()
		replicas[0].keys.Store(&channel.Config{Key: w.keys[0], Peers: []channel.PublicKey{next.Public()}})
		replicas[0].start()
		c.wantCall(time.Second)
	})
}

// newPair returns the configs of two ends that accept each other.
func newPair() (client, server *channel.Config) {
	a, b := newKey(), newKey()
	return &channel.Config{Key: a, Peers: []channel.PublicKey{b.Public()}}, &channel.Config{Key: b, Peers: []channel.PublicKey{a.Public()}}
}

// wantWorking sends a byte each way.
func wantWorking(t *testing.T, a, b net.Conn) {
	t.Helper()
	wantErr(t, "an exchange", errors.Join(testnet.Write(a, []byte{1}), testnet.ReadByte(b), testnet.Write(b, []byte{1}), testnet.ReadByte(a)), nil)
}

// connect makes a session, which ends with the test.
func connect(t *testing.T, ln net.Listener, cfg *resume.Config, dial func(context.Context) (*channel.Conn, error)) (client, server *resume.Conn) {
	client, server = must(resume.Dial(t.Context(), dial, cfg)), must(ln.Accept()).(*resume.Conn)
	t.Cleanup(func() {
		_, _, _ = client.Reset(), server.Reset(), ln.Close()
		_, _ = <-client.Done(), <-server.Done()
	})
	return client, server
}

func TestASessionResumesThroughARelaysChannel(t *testing.T) {
	for name, relayConfig := range map[string]func(relay, server channel.PublicKey) *channel.Config{
		"with a config of its own": func(relay, _ channel.PublicKey) *channel.Config {
			return &channel.Config{Peers: []channel.PublicKey{relay}}
		},
		"that lists the server too": func(relay, server channel.PublicKey) *channel.Config {
			return &channel.Config{Peers: []channel.PublicKey{relay, server}}
		},
		"that accepts anybody": func(_, _ channel.PublicKey) *channel.Config { return &channel.Config{VerifyPeer: channel.AnyPeer} },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				clientConfig, serverConfig := newPair()
				port, relayKey := testnet.Listen(w.path), newKey()
				relay := channel.NewListener(port, &channel.Config{Key: relayKey, VerifyPeer: channel.AnyPeer})
				var latest atomic.Pointer[testnet.Conn]
				a, b := connect(w.T, resume.NewListener(channel.NewListener(relay, serverConfig), nil), nil, func(ctx context.Context) (*channel.Conn, error) {
					wire := port.Dial()
					latest.Store(wire)
					beneath := channel.Client(wire, relayConfig(relayKey.Public(), serverConfig.Key.Public()))
					return channel.Client(beneath, clientConfig), beneath.HandshakeContext(ctx)
				})
				_ = latest.Load().Close()
				wantWorking(w.T, a, b)
			})
		})
	}
}

// A failingListener fails an Accept for each connection that is nil.
type failingListener struct{ *testnet.Listener }

func (l failingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if conn == nil && err == nil {
		return nil, io.ErrNoProgress
	}
	return conn, err
}

func TestAnErrorThatNobodyAcceptsBlocksNoJoin(t *testing.T) {
	simulate(t, func(w *world) {
		clientConfig, serverConfig := newPair()
		port := testnet.Listen(w.path)
		ln := resume.NewListener(channel.NewListener(failingListener{port}, serverConfig), nil)
		var latest atomic.Pointer[testnet.Conn]
		a, b := connect(w.T, ln, nil, func(context.Context) (*channel.Conn, error) {
			latest.Store(port.Dial())
			return channel.Client(latest.Load(), clientConfig), nil
		})
		for range 5 {
			port.Deliver(nil)
		}
		time.Sleep(time.Second)
		_ = latest.Load().Close()
		wantWorking(w.T, a, b)
		_, err := ln.Accept()
		wantErr(w.T, "a later Accept", err, io.ErrNoProgress)
	})
}

func TestARemovedKeysDataIsDropped(t *testing.T) {
	for name, tt := range map[string]struct{ resumes, muxes bool }{"mux": {false, true}, "resume": {true, false}, "both": {true, true}} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				clientConfig, serverConfig := newPair()
				serverConfig.Peers, serverConfig.PeerList = nil, new(channel.PeerList)
				serverConfig.PeerList.Add(clientConfig.Key.Public(), "leaver")
				port := testnet.Listen(w.path)
				dial := func(context.Context) (*channel.Conn, error) { return channel.Client(port.Dial(), clientConfig), nil }
				ln, conn := channel.NewListener(port, serverConfig), net.Conn(nil)
				if tt.resumes {
					ln = resume.NewListener(ln, nil)
					conn = must(resume.Dial(w.Context(), dial, nil))
				} else {
					conn = must(dial(w.Context()))
				}
				leave := conn.Close
				if tt.muxes {
					session := must(mux.Client(conn, nil))
					ln, conn, leave = mux.NewListener(ln, nil), must(session.Open(w.Context())), session.Close
				}
				wantErr(w.T, "sending", errors.Join(testnet.Write(conn, []byte("data")), conn.Close()), nil)
				_ = leave()
				time.Sleep(time.Minute)
				serverConfig.PeerList.Remove(clientConfig.Key.Public())

				time.AfterFunc(time.Minute, func() { ln.Close() })
				for conn, err := ln.Accept(); err == nil; conn, err = ln.Accept() {
					data, _ := io.ReadAll(conn)
					w.Errorf("a connection was accepted, with the data %q", data)
					conn.Close()
				}
			})
		})
	}
}
