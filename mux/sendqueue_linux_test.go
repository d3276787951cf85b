package mux

import (
	"context"
	"io"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/internal/testkit/wan"
	"github.com/keyaknet/keyaknet/resume"
)

// A slowLink is a network with a channel listener on its server.
type slowLink struct {
	*wan.Network
	listener net.Listener
	key      *channel.PrivateKey
	accepted chan *net.TCPConn
}

// recordingListener tells the test of each socket beneath the server's channels.
type recordingListener struct {
	net.Listener
	accepted chan<- *net.TCPConn
}

func (l recordingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err == nil {
		l.accepted <- conn.(*net.TCPConn)
	}
	return conn, err
}

func newSlowLink(t *testing.T) *slowLink {
	l := &slowLink{key: must(channel.GenerateKey()), accepted: make(chan *net.TCPConn, 16)}
	l.Network = wan.ForTest(t, wan.Link{Mbit: 8, RTT: 20 * time.Millisecond})
	inner := must(l.Server.Listen("tcp", netip.AddrPortFrom(l.Server.Addr(), 0).String()))
	l.listener = channel.NewListener(recordingListener{inner, l.accepted}, &channel.Config{Key: l.key, VerifyPeer: channel.AnyPeer})
	t.Cleanup(func() { l.listener.Close() })
	return l
}

func (l *slowLink) dial(ctx context.Context) (*channel.Conn, error) {
	conn, err := l.Client.DialContext(ctx, "tcp", l.listener.Addr().String())
	if err != nil {
		return nil, err
	}
	secure := channel.Client(conn, &channel.Config{Key: l.key, Peers: []channel.PublicKey{l.key.Public()}})
	return secure, secure.HandshakeContext(ctx)
}

func unsentIn(t *testing.T, socket *net.TCPConn) (n uint32) {
	wantErr(t, "Control", must(socket.SyscallConn()).Control(func(fd uintptr) { n = must(unix.IoctlGetUint32(int(fd), unix.SIOCOUTQNSD)) }), nil)
	return n
}

// wantShortQueue reads a download, and checks how much waits in its sender's socket.
// Left alone, over 100 KiB would at all times.
func wantShortQueue(t *testing.T, download *Stream, socket *net.TCPConn) {
	t.Helper()
	const samples = 40
	must(io.CopyN(io.Discard, download, 600<<10))
	long := 0
	for range samples {
		if must(io.CopyN(io.Discard, download, 10<<10)); unsentIn(t, socket) > 32<<10 {
			long++
		}
	}
	if long > samples/2 {
		t.Errorf("the socket's queue was long in %d of %d samples", long, samples)
	}
}

func TestUnsentDataWaitsInTheSession(t *testing.T) {
	l := newSlowLink(t)
	client := must(l.dial(t.Context()))
	p := pairOver(t, client, must(l.listener.Accept()), nil, nil)
	download, sender := p.open()
	flood(sender)
	wantShortQueue(t, download, <-l.accepted)
}

func TestUnsentDataWaitsInTheSessionOnEachLinkOfResume(t *testing.T) {
	l := newSlowLink(t)
	l.listener = resume.NewListener(l.listener, nil)
	client, server := must(resume.Dial(t.Context(), l.dial, nil)), must(l.listener.Accept()).(*resume.Conn)
	p := pairOver(t, client, server, nil, nil)
	defer func() { // each end needs the network to tell the other
		_, _ = client.Reset(), server.Reset()
		<-client.Done()
		<-server.Done()
	}()
	download, sender := p.open()
	flood(sender)
	first := <-l.accepted
	wantShortQueue(t, download, first)
	wantErr(t, "cutting the link", first.Close(), nil)
	wantShortQueue(t, download, <-l.accepted)
}

// While the link is dark the session waits for the socket's queue, which must not
// keep the last data from the kernel.
func TestCloseLeavesTheLastDataWithTheKernel(t *testing.T) {
	l := newSlowLink(t)
	client := must(l.dial(t.Context()))
	p := pairOver(t, client, must(l.listener.Accept()), nil, nil)
	download, sender := p.open()
	data := testnet.Data(1, initialWindow)
	must(sender.Write(data[:64<<10]))
	must(io.CopyN(io.Discard, download, 64<<10))

	l.Blackout(true)
	wantErr(t, "deadline", sender.SetWriteDeadline(time.Now().Add(200*time.Millisecond)), nil)
	n, _ := sender.Write(data[64<<10:])
	closed := async(p.server.Close)
	awaitState(t, p.server, "the kernel has all the data", func() bool { return p.server.out.unsent == 0 })
	l.Blackout(false)
	wantData(t, download, data[64<<10:][:n], ErrLinkLost)
	wantErr(t, "Close", closed(), nil)
}
