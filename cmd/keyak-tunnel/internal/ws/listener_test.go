package ws

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/admission"
	"github.com/keyaknet/keyaknet/internal/testkit/testcert"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func changed(old, replacement string) string {
	return strings.Replace(upgradeRequest, old, replacement, 1)
}

var otherRequests = map[string]string{
	"GET /t HTTP/1.1\r\nHost: a\r\n\r\n":                               "without an Upgrade header",
	"GET /%1b[2J?hunter2 HTTP/1.0\r\n\r\n":                             "another path",
	"POST /t HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nab":       "not an HTTP GET",
	"OPTIONS * HTTP/1.1\r\nHost: a\r\n\r\n":                            "not an HTTP GET",
	"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n":                                 "not an HTTP GET",
	"KEYAK\n":                                                          "not HOST:PORT",
	"\x16\x03\x01":                                                     "speaks TLS",
	changed("/t", "/t/"):                                               "another path",
	changed("/t", "/T"):                                                "another path",
	changed("GET", "GOT"):                                              "not GET",
	changed("HTTP/1.1", "HTTP/1.0"):                                    "HTTP/1.1",
	changed("13", "8"):                                                 "version",
	changed("dGhl", ""):                                                "Sec-WebSocket-Key",
	changed("Connection: Upgrade", "Connection: close"):                "Connection",
	changed("Host:", "Authorization hunter2\r\nHost:"):                 "malformed",
	changed("Host:", "Content-Length: 5\r\nHost:"):                     "a body",
	changed("Host:", "A: "+strings.Repeat("a", maxHeader)+"\r\nHost:"): "more than 32 KiB",
}

func TestEveryOtherRequestGetsTheSame404(t *testing.T) {
	s := onLoopback(t, wsURL)
	for request, cause := range otherRequests {
		conn := s.dial()
		testnet.Must(io.WriteString(conn, request))
		testnet.WantData(t, conn, []byte(notFound), nil)
		conn.Close()
		err := <-s.failures
		wantCause(t, err, cause)
		testnet.WantErr(t, cause, err, ErrMismatch)
	}
}

func TestUpgradeAgreesToNoExtension(t *testing.T) {
	conn := onLoopback(t, "ws://a/%74").dial()
	defer conn.Close()
	testnet.Must(io.WriteString(conn, changed("/t HTTP/1.1", "/t?any=query HTTP/1.1\r\nSec-WebSocket-Extensions: permessage-deflate")))
	testnet.WantErr(t, "CloseWrite", socket.CloseWrite(conn), nil)
	// The key and this answer are the example of RFC 6455, 1.3.
	testnet.WantData(t, conn, []byte("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\n"+
		"Sec-Websocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\nUpgrade: websocket\r\n\r\n"), nil)
}

func TestStrangersAreBoundedInTime(t *testing.T) {
	for _, tt := range []struct{ url, sent string }{
		{wsURL, ""}, {wsURL, upgradeRequest[:50]}, {wsURL, upgradeRequest}, {wssURL, "\x16\x03\x01\x01\x00" + strings.Repeat("a", 50)},
	} {
		synctest.Test(t, func(t *testing.T) {
			s, began := simulated(t, tt.url, testnet.Link{}), time.Now()
			conn := s.dial()
			for i := range len(tt.sent) {
				testnet.Must(conn.Write([]byte{tt.sent[i]}))
				time.Sleep(50 * time.Millisecond)
			}
			testnet.Must(io.ReadAll(conn))
			testnet.WantErr(t, "the failure", <-s.failures, errUpgradeTimeout)
			if took := time.Since(began); took != upgradeTimeout {
				t.Errorf("%q was dropped after %v", tt.sent, took)
			}
		})
	}
}

func TestStrangersAreBoundedInNumberAndGiveWay(t *testing.T) {
	forEachCarrier(t, func(t *testing.T, url string) {
		synctest.Test(t, func(t *testing.T) {
			const delay, surplus = 200 * time.Millisecond, 50
			s, began := simulated(t, url, testnet.Link{Delay: delay}), time.Now()
			for range maxUpgrades + surplus {
				s.dial()
			}
			s.pair(t)
			if took := time.Since(began); took > admission.SilentGrace+6*delay {
				t.Errorf("a real client took %v", took)
			}
			if len(s.failures) != surplus+1 {
				t.Errorf("%d strangers were dropped, want %d", len(s.failures), surplus+1)
			}
			testnet.WantErr(t, "the failure", <-s.failures, errEvicted)
		})
	})
}

// shortListener has no descriptor for its first client.
type shortListener struct {
	net.Listener
	failed bool
}

func (l *shortListener) Accept() (net.Conn, error) {
	if !l.failed {
		l.failed = true
		return nil, syscall.EMFILE
	}
	return l.Listener.Accept()
}

func TestListenerOutlastsAShortageAndCutsStrangersAtClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		inner := testnet.Listen(testnet.Link{})
		s := newServer(t, wsURL, &shortListener{Listener: inner}, func() net.Conn { return inner.Dial() })
		stranger := s.dial()
		client, server := s.pair(t)
		testnet.WantErr(t, "the stall", <-s.failures, syscall.EMFILE)
		s.Close()
		_ = stranger.SetReadDeadline(time.Now().Add(time.Millisecond))
		testnet.WantData(t, stranger, nil, nil)
		_, err := s.Accept()
		testnet.WantErr(t, "Accept", err, net.ErrClosed)
		testnet.WantErr(t, "an accepted connection", errors.Join(testnet.Write(client, []byte{1}), testnet.ReadByte(server)), nil)
	})
}

func TestEachClientGetsTheCurrentCertificate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := simulated(t, wssURL, testnet.Link{})
		s.pair(t)
		old := s.config()
		s.cert = testcert.New("tunnel.test")
		s.pair(t)
		_, err := Client(context.Background(), s.dial(), s.addr, old)
		wantCause(t, err, "tls_ca")
	})
}

func TestAddressesNameTheCarrierAndTheClient(t *testing.T) {
	forEachCarrier(t, func(t *testing.T, url string) {
		client, server := onLoopback(t, url).pair(t, "X-Forwarded-For: 198.51.100.1", "x-forwarded-for: 203.0.113.9")
		for _, a := range []net.Addr{client.LocalAddr(), client.RemoteAddr(), server.LocalAddr(), server.RemoteAddr()} {
			if a.Network() != string(parse(url).Carrier) || !socket.AddrPort(a).IsValid() {
				t.Errorf("got %s %v", a.Network(), a)
			}
		}
		if got := server.RemoteAddr().String(); got != "203.0.113.9:0" {
			t.Errorf("the client is %s", got)
		}
	})
}

var forwarded = []struct{ sender, lines, want string }{
	{"192.0.2.1:5", "203.0.113.9", "192.0.2.1:5"},
	{"192.0.2.1:5", "203.0.113.9, 10.0.0.2", "192.0.2.1:5"},
	{"10.0.0.1:5", "", "10.0.0.1:5"},
	{"10.0.0.1:5", "198.51.100.1, 203.0.113.9", "203.0.113.9:0"},
	{"10.0.0.1:5", "10.0.0.3, 203.0.113.9,10.0.0.2", "203.0.113.9:0"},
	{"10.0.0.1:5", "198.51.100.1\n203.0.113.9:77, ,\n\t10.0.0.2", "203.0.113.9:77"},
	{"10.0.0.1:5", "10.0.0.3, 10.0.0.2", "10.0.0.3:0"},
	{"10.0.0.1:5", "203.0.113.9, unknown", "10.0.0.1:5"},
	{"10.0.0.1:5", "203.0.113.9, 010.0.0.1, 10.0.0.2", "10.0.0.2:0"},
	{"10.0.0.1:5", "2001:db8::1:80", "[2001:db8::1:80]:0"},
	{"10.0.0.1:5", "[2001:db8::1]", "[2001:db8::1]:0"},
	{"10.0.0.1:5", "[fe80::1%\x1b]:80, ::ffff:10.0.0.2", "[fe80::1]:80"},
}

func TestForwardedForIsReadFromTheRight(t *testing.T) {
	for _, tt := range forwarded {
		if got := clientAddr(netip.MustParseAddrPort(tt.sender), strings.Split(tt.lines, "\n"), netip.Addr.IsPrivate); got.String() != tt.want {
			t.Errorf("%q from %s: got %v, want %s", tt.lines, tt.sender, got, tt.want)
		}
	}
}

// Whatever a client writes, the entry that its proxy appends is the one that counts.
func FuzzForwardedFor(f *testing.F) {
	for _, tt := range forwarded {
		f.Add(tt.lines)
	}
	proxy := netip.MustParseAddrPort("10.0.0.1:5")
	f.Fuzz(func(t *testing.T, claim string) {
		if got := clientAddr(proxy, []string{claim + ", 203.0.113.9"}, netip.Addr.IsPrivate); got.String() != "203.0.113.9:0" {
			t.Errorf("got %v", got)
		}
		if got := clientAddr(proxy, []string{claim}, netip.Addr.IsPrivate); !got.IsValid() || got.Addr().Zone() != "" {
			t.Errorf("got %v", got)
		}
	})
}

func FuzzRequest(f *testing.F) {
	f.Add(upgradeRequest)
	for request := range otherRequests {
		f.Add(request[:min(len(request), 300)])
	}
	f.Fuzz(func(t *testing.T, request string) {
		synctest.Test(t, func(t *testing.T) {
			s := simulated(t, wsURL, testnet.Link{Buffer: 1 << 20})
			conn := s.dial()
			testnet.Must(io.WriteString(conn, request))
			_ = socket.CloseWrite(conn)
			synctest.Wait()
			s.Close()
			answer, _ := io.ReadAll(conn)
			if a := string(answer); a != "" && a != notFound && !strings.HasPrefix(a, "HTTP/1.1 101 ") {
				t.Errorf("the answer is %q", a)
			}
			if len(s.failures) > 0 {
				if text := fmt.Sprint(<-s.failures); hasControl(text) {
					t.Errorf("the failure is %q", text)
				}
			}
		})
	})
}
