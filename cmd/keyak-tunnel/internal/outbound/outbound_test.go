package outbound

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

var server = endpoint.Addr{Host: "tunnel.test", Port: 7400}

var urls = map[string]string{
	"http://proxy":                  "http://proxy:80",
	"HTTP://u:hunter2@proxy:3128/":  "http://proxy:3128",
	"socks5h://u:hunter2@[::1]":     "socks5://[::1]:1080",
	"https://u:hunter2@proxy":       "https://proxy:443",
	"ftp://u:hunter2@proxy:21":      "",
	"u:hunter2@proxy:3128":          "",
	"http://u:hunter2":              "",
	"http://u:hunter2%zz@proxy":     "",
	"http://hunter2:12#34@proxy:80": "",
}

func TestURLsNeverShowThePassword(t *testing.T) {
	for text, want := range urls {
		p, err := Parse(text, nil)
		switch {
		case want == "" && (err == nil || strings.Contains(err.Error(), "hunter2")):
			t.Errorf("%s: got %v, %v", text, p, err)
		case want != "" && (err != nil || p.String() != want):
			t.Errorf("%s: got %v, %v; want %s", text, p, err, want)
		}
	}
}

type duplex struct {
	io.Reader
	io.Writer
}

var answers = map[string]string{
	"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: x\r\n\r\nHTTP/1.1 200 OK\r\n\r\n": "",
	"HTTP/1.1 200 OK\r\nContent-Length: -1\r\nContent-Length: 7\r\n\r\n":                              "",
	"HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n":                                     "",
	"HTTP/1.1 299\r\nVia: a,\r\n b\r\n\r\n":                                                           "",
	"HTTP/1.1 101 Switching Protocols\r\n\r\n":                                                        "101",
	strings.Repeat("HTTP/1.1 100 Continue\r\n\r\n", 1e4):                                              "no HTTP answer",
	"HTTP/1.1 200 OK\r\n": "no HTTP answer",
	"HTTP/1.1 407 x\r\nProxy-Authenticate: Negotiate\r\nproxy-authenticate: NTLM\r\n\r\n":   "offers only Negotiate, NTLM,",
	"HTTP/1.1 407 x\r\nProxy-Authenticate: Digest realm=\"a, Basic b\", qop = auth\r\n\r\n": "offers only Digest, and",
	"HTTP/1.1 407 x\r\nProxy-Authenticate: NTLM, basic realm=\"a\"\r\n\r\n":                 "USER:PASSWORD@",
	"HTTP/1.1 200 OK\r\n\r\n":                           "",
	"HTTP/1.0 200 Connection established\nVia: x\n\n":   "",
	"HTTP/1.1 407 x\r\n\r\n":                            "USER:PASSWORD@",
	"HTTP/1.1 403 \x1b[2J\r\n\r\n":                      "403 Forbidden",
	"HTTP/1.1 200 OK\r\n\r\nSSH-2.0":                    "spoke first",
	"\x1b[2J\r\n":                                       "no HTTP answer",
	"HTTP/1.1 200 OK\r\nA: " + strings.Repeat("x", 1e5): "no HTTP answer",
}

func TestHTTPConnect(t *testing.T) {
	p, err := Parse("http://me:p%40ss@proxy", nil)
	if err != nil {
		t.Fatal(err)
	}
	for answer, fault := range answers {
		var sent bytes.Buffer
		err := p.connectHTTP(duplex{strings.NewReader(answer), &sent}, server)
		if (err == nil) != (fault == "") || err != nil && !strings.Contains(err.Error(), fault) {
			t.Errorf("%.40q: got %v, want %q", answer, err, fault)
		}
		if s := sent.String(); !strings.HasPrefix(s, "CONNECT tunnel.test:7400 HTTP/1.1\r\n") || !strings.Contains(s, "Basic bWU6cEBzcw==") {
			t.Fatalf("sent %q", s)
		}
	}
}

func TestSilentProxyIsGivenUp(t *testing.T) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer ln.Close()
	for _, scheme := range []string{"http://", "https://", "socks5://"} {
		p, _ := Parse(scheme+ln.Addr().String(), nil)
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		if _, err := p.Dial(ctx, socket.System{}, server); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("%s: got %v", scheme, err)
		}
		cancel()
	}
}

func FuzzParse(f *testing.F) {
	for text := range urls {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if p, err := Parse(text, nil); err == nil && (p.addr.IsUnix() || strings.Contains(p.String(), "@")) {
			t.Errorf("%q parses as %v", text, p)
		}
	})
}

func FuzzHTTPAnswer(f *testing.F) {
	for answer := range answers {
		f.Add(answer[:min(len(answer), 99)])
	}
	f.Fuzz(func(t *testing.T, answer string) {
		err := new(Proxy).connectHTTP(duplex{strings.NewReader(answer), io.Discard}, server)
		if err != nil && strings.ContainsAny(err.Error(), "\x1b\r\n") {
			t.Errorf("the error carries control characters: %q", err)
		}
	})
}
