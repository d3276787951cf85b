package reconnect

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/http"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/dns/dnsmessage"
	"google.golang.org/grpc"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/keyakgrpc"
	"github.com/keyaknet/keyaknet/keyakhttp"
	"github.com/keyaknet/keyaknet/resume"
)

// The tests here use the real clock, and sockets on loopback.

// resolver answers every question with the address that answer holds, and fails without one.
func resolver(answer *atomic.Pointer[netip.Addr]) *net.Resolver {
	return &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		addr := answer.Load()
		if addr == nil {
			return nil, io.ErrClosedPipe
		}
		near, far := net.Pipe()
		go func() {
			defer far.Close()
			var m dnsmessage.Message
			query := make([]byte, 2048)
			if n, err := far.Read(query); err != nil || m.Unpack(query[2:n]) != nil {
				return
			}
			m.Response, m.Authoritative, m.Additionals = true, true, nil
			m.Answers = []dnsmessage.Resource{{
				Header: dnsmessage.ResourceHeader{Name: m.Questions[0].Name, Class: dnsmessage.ClassINET},
				Body:   &dnsmessage.AResource{A: addr.As4()},
			}}
			reply := testnet.Must(m.Pack())
			_, _ = far.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
		}()
		return near, nil
	}}
}

func TestTheAddressThatWorkedComesFirst(t *testing.T) {
	first, second := netip.MustParseAddr("127.0.0.1"), netip.MustParseAddr("127.0.0.2")
	for name, later := range map[string]*netip.Addr{"the resolver is out": nil, "the name leads to another replica": &second} {
		t.Run(name, func(t *testing.T) {
			clientConfig, serverConfig := newPair()
			ln := resume.NewListener(must(channel.Listen("tcp", "127.0.0.1:0", serverConfig)), &resume.Config{Grace: time.Minute})
			_, port, _ := net.SplitHostPort(ln.Addr().String())
			other, err := channel.Listen("tcp", "127.0.0.2:"+port, serverConfig)
			if err != nil {
				ln.Close()
				t.Skip(err)
			}
			defer resume.NewListener(other, nil).Close()

			var answer atomic.Pointer[netip.Addr]
			answer.Store(&first)
			dialer := &channel.Dialer{NetDialer: &net.Dialer{Resolver: resolver(&answer)}, Config: clientConfig}
			var latest atomic.Pointer[channel.Conn]
			events := make(chan resume.Event, 1000)
			cfg := &resume.Config{RekeyInterval: 300 * time.Millisecond, OnEvent: func(_ *resume.Conn, e resume.Event) { events <- e }}
			a, b := connect(t, ln, cfg, func(ctx context.Context) (*channel.Conn, error) {
				conn, err := dialer.DialContext(ctx, "tcp4", "server.test.:"+port)
				if err != nil {
					return nil, err
				}
				latest.Store(conn.(*channel.Conn))
				return conn.(*channel.Conn), nil
			})
			answer.Store(later)
			_ = latest.Load().NetConn().Close()
			for e := <-events; e.Kind != resume.Rekeyed; e = <-events {
				if e.Kind == resume.GaveUp || e.Kind == resume.RekeyFailed {
					t.Fatal(e.Kind, e.Err)
				}
			}
			wantWorking(t, a, b)
		})
	}
}

func TestAClientsGetConfigTakesEffect(t *testing.T) {
	for name, start := range map[string]func(t *testing.T, port net.Listener, client, server *channel.Config) (connect func() error){
		"channel": func(_ *testing.T, port net.Listener, client, server *channel.Config) func() error {
			serveStreams(channel.NewListener(port, server), nil)
			return func() error {
				conn, err := channel.Dial("tcp", port.Addr().String(), client)
				if err == nil {
					conn.Close()
				}
				return err
			}
		},
		"keyakhttp": func(t *testing.T, port net.Listener, client, server *channel.Config) func() error {
			_, kill := serveHTTP(channel.NewListener(port, server), func(string) {})
			t.Cleanup(kill)
			transport := keyakhttp.NewTransport(client)
			transport.DisableKeepAlives = true
			return func() error {
				response, err := transport.RoundTrip(must(http.NewRequest(http.MethodGet, "http://"+port.Addr().String(), http.NoBody)))
				if err != nil {
					return err
				}
				return response.Body.Close()
			}
		},
		"keyakgrpc": func(t *testing.T, port net.Listener, client, server *channel.Config) func() error {
			stop, _ := serveGRPC(channel.NewListener(port, server), func(string) {})
			t.Cleanup(stop)
			credentials := grpc.WithTransportCredentials(keyakgrpc.NewCredentials(client))
			return func() error {
				cc := must(grpc.NewClient(port.Addr().String(), credentials, grpc.WithNoProxy()))
				defer func() { _ = cc.Close() }()
				_, err := healthpb.NewHealthClient(cc).Check(t.Context(), new(healthpb.HealthCheckRequest))
				return err
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			right, server := newPair()
			var current atomic.Pointer[channel.Config]
			port := must(net.Listen("tcp", "127.0.0.1:0"))
			defer port.Close()
			connect := start(t, port, &channel.Config{GetConfig: current.Load}, server)
			for i, cfg := range []*channel.Config{
				right, {Key: newKey(), Peers: right.Peers}, right, {Key: right.Key, Peers: []channel.PublicKey{newKey().Public()}}, right, nil,
			} {
				current.Store(cfg)
				if err := connect(); (err == nil) != (cfg == right) {
					t.Errorf("config %d: %v", i, err)
				}
			}
		})
	}
}
