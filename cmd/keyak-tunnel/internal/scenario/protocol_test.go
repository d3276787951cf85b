package scenario

import (
	"context"
	"io"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/request"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/keyak"
	"github.com/keyaknet/keyaknet/mux"
)

// These pin the table "Odd requests" of docs/tunnel-protocol.md.

// isReset stands for the answer that is no reply.
const isReset wire.Status = 255

func (r *rig) wantAnswers(session *mux.Session, answers map[string]wire.Status) {
	r.Helper()
	for message, want := range answers {
		stream := testnet.Must(session.Open(r.Context()))
		r.check(testnet.Write(stream, []byte(message)))
		if want == isReset {
			testnet.WantData(r.T, stream, nil, mux.ErrReset)
		} else if reply, err := wire.Read(stream); err != nil || reply.Type != wire.Reply || reply.Status != want {
			r.Errorf("%q: got %+v, %v; want %v", message, reply, err, want)
		}
		stream.Close()
	}
}

// eitherEnd holds the answers that do not depend on the role.
var eitherEnd = map[string]wire.Status{
	"\xf0\x00\x00":                 wire.Unsupported, // a type for tests
	"\xf0\x00\x04\x78\x00\x01x":    wire.Unsupported, // with a tag for tests
	"\xf0\x00\x02xx":               isReset,          // whose body is not fields
	"\xf0\x00\x04\x04\x00\x01x":    isReset,          // with a known field of the wrong length
	"\xf0\x08\x01":                 isReset,          // too long
	"\x00\x00\x04\x01\x00\x01\x00": wire.Unsupported, // a reply
	"\x04\x00\x03\xf0\x00\x00":     wire.Unsupported, // a critical tag for tests
}

func TestServersAnswersToOddRequests(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		session := r.rawLink(r.server(r.peer("a", anywhere)).addr)
		r.wantAnswers(session.Session, eitherEnd)
		r.wantAnswers(session.Session, map[string]wire.Status{
			"\x01\x00\x00": wire.Failed, // Connect without an address
			"\x02\x00\x07\x04\x00\x04\x00\x00\x00\x01": wire.Failed,      // Listen without one
			"\x03\x00\x07\x04\x00\x04\x00\x00\x00\x01": wire.Unsupported, // Incoming
			"\x04\x00\x04\x7f\x00\x01x":                wire.OK,          // Hello with a tag for tests
		})
		stream, _, err := request.Send(r.Context(), session, wire.Message{Type: wire.Listen, Address: "127.0.0.1:0", Listener: 1})
		r.check(err)
		r.check(stream.CloseWrite())
		testnet.WantData(r.T, stream, nil, mux.ErrReset)
	})
}

// rawServer accepts a client's link at ln, and answers its Hello.
func (r *rig) rawServer(ln target) *mux.Session {
	cfg := r.serverConfig()
	conn := channel.Server(ln.accept(), &channel.Config{
		Key: cfg.Key, VerifyPeer: func(channel.PublicKey) error { return nil }, NextProtos: []string{wire.Protocol},
	})
	r.check(conn.Handshake())
	r.check(conn.SetDeadline(time.Time{}))
	session := testnet.Must(mux.Server(conn, nil))
	r.Cleanup(func() {
		conn.NetConn().Close()
		<-session.Done()
	})
	hello := testnet.Must(session.AcceptStream(r.Context()))
	testnet.Must(wire.Read(hello))
	r.check(wire.Write(hello, wire.Message{Type: wire.Reply}))
	hello.Close()
	return session
}

func TestClientsAnswersToOddRequests(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		ln := r.target("127.0.0.1:0")
		r.client(ln.addr)
		session := r.rawServer(ln)
		r.wantAnswers(session, eitherEnd)
		r.wantAnswers(session, map[string]wire.Status{
			"\x01\x00\x07\x03\x00\x04db:1":             wire.Unsupported, // Connect
			"\x02\x00\x00":                             wire.Unsupported, // Listen
			"\x04\x00\x00":                             wire.Unsupported, // Hello
			"\x03\x00\x00":                             wire.Denied,      // Incoming without a listener
			"\x03\x00\x07\x04\x00\x04\x00\x00\x00\x09": wire.Denied,      // and for an unknown one
		})
	})
}

// rawChannel returns a link with no session on it, offering only instances.
func (r *rig) rawChannel(s testServer, instances ...keyak.Instance) *channel.Conn {
	cfg := r.clientConfig(s.addr)
	conn := channel.Client(r.dial(s.addr), &channel.Config{
		Key: cfg.Key, Peers: cfg.ServerKeys, NextProtos: []string{wire.Protocol}, Instances: instances,
	})
	r.Cleanup(func() { conn.Close() })
	r.check(conn.Handshake())
	return conn
}

func TestServerAcceptsEveryInstance(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		s := r.server(r.peer("a"))
		for _, instance := range []keyak.Instance{keyak.River, keyak.Lake, keyak.Sea, keyak.Ocean, keyak.Lunar} {
			if got := r.rawChannel(s, instance).ConnectionState().Instance; got != instance {
				r.Errorf("offering %v gave %v", instance, got)
			}
		}
	})
}

func TestDataOnAnUnopenedStreamIsReset(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		conn := r.rawChannel(r.server(r.peer("a")))
		// A data frame of one byte for stream 7, without SYN.
		r.check(testnet.Write(conn, []byte("\x00\x00\x00\x00\x00\x00\x00\x07\x00\x00\x00\x01x")))
		const reset = "\x00\x01\x00\x08\x00\x00\x00\x07\x00\x00\x00\x00"
		for frame := make([]byte, len(reset)); string(frame) != reset; { // pings may come first
			testnet.Must(io.ReadFull(conn, frame))
		}
	})
}

// A server whose stream IDs have run out sends a go away, and does nothing more.
func TestReverseForwardFollowsTheClientToANewLink(t *testing.T) {
	simulate(t, func(r *rig, _ *fakeNet) {
		ln := r.target("127.0.0.1:0")
		c := r.client(ln.addr, set("reverse", "80:db:1"))
		for range 2 {
			session := r.rawServer(ln)
			listen := testnet.Must(session.AcceptStream(r.Context()))
			if m := testnet.Must(wire.Read(listen)); m.Type != wire.Listen || !m.TakeOver || m.Address != "localhost:80" {
				r.Fatalf("got %+v", m)
			}
			r.check(wire.Write(listen, wire.Message{Type: wire.Reply, Address: "127.0.0.1:80"}))
			c.forwardAddr()
			// The stream stays open here, so only the client can end the link.
			ctx, cancel := context.WithCancel(r.Context())
			left := testnet.Async(func() error { return session.Shutdown(ctx) })
			r.within(time.Second, "leaving the link", func() { <-session.Done() })
			cancel()
			_ = left()
		}
	})
}
