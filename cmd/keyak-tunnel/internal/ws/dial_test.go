package ws

import (
	"bufio"
	"context"
	"crypto/sha1"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testcert"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// dialAnswered dials a server that sends answer, with ACCEPT made right, and hangs up.
func dialAnswered(answer string, headers ...string) (net.Conn, *http.Request, error) {
	near, far := testnet.Pipe(testnet.Link{Buffer: 1 << 20})
	var r *http.Request
	served := testnet.Async(func() error {
		defer func() { _ = far.Close() }()
		r = testnet.Must(http.ReadRequest(bufio.NewReader(far)))
		sum := sha1.Sum([]byte(r.Header.Get("Sec-WebSocket-Key") + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"))
		return testnet.Write(far, []byte(strings.Replace(answer, "ACCEPT", base64.StdEncoding.EncodeToString(sum[:]), 1)))
	})
	conn, err := Client(context.Background(), near, parse(wsURL+"?token=hunter2"), new(testServer).config(headers...))
	_ = served() // the client may have hung up first
	return conn, r, err
}

const switching = "HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: WebSocket\r\nSec-WebSocket-Accept: ACCEPT\r\n"

func TestRequestCarriesTheQueryAndHeaders(t *testing.T) {
	conn, r, err := dialAnswered("HTTP/1.1 103 Early Hints\r\n\r\n"+switching+"\r\n\x82\x02hi", "cf-access-token: a: b", "Host: other.test")
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	testnet.WantData(t, conn, []byte("hi"), errCut)
	got := fmt.Sprintln(r.RequestURI, r.Host, r.Header["Cf-Access-Token"], r.UserAgent(), r.Header["Sec-Websocket-Extensions"])
	if want := "/t?token=hunter2 other.test [a: b] keyak-tunnel []\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

var refusals = []struct {
	answer, cause string
	passing       bool // the next try may fare better
}{
	{"HTTP/1.1 404 \x1b[2J\r\n\r\n", "404 Not Found; check the path", false},
	{"HTTP/1.1 403 Forbidden\r\n\r\nhunter2", "403 Forbidden; if a gateway", false},
	{"HTTP/1.1 200 OK\r\n\r\n<html>", "200 OK, not an upgrade", false},
	{"HTTP/1.1 400 Bad\r\n\r\n", "400 Bad Request", false},
	{"HTTP/1.1 400 Bad\r\n\r\n<title>400 The plain HTTP request was sent to HTTPS port", "write wss://", false},
	{"HTTP/1.1 308 x\r\nLocation: https://tunnel.test/t?token=hunter2\r\n\r\n", `to "https://tunnel.test/t"; write wss://`, false},
	{"HTTP/1.1 302 x\r\nLocation: https://me:hunter2@login.test/%1b#hunter2\r\n\r\n", `302 Found, to "https://login.test/%1B"; redirects are not`, false},
	{"HTTP/1.1 301 x\r\nLocation: t/\r\n\r\n", `to "http://tunnel.test/t/"`, false},
	{"HTTP/1.1 302 x\r\nLocation: :hunter2\r\n\r\n", "302 Found", false},
	{"\x15\x03\x03\x00\x02\x02\x32", "write wss://", false},
	{"SSH-2.0-OpenSSH\r\n", "not HTTP", false},
	{"HTTP/1.1 200 OK\r\nhunter2\r\n\r\n", "not HTTP", false},
	{strings.Repeat("HTTP/1.1 100 Continue\r\n\r\n", 2000), "more than 32 KiB", false},
	{strings.Replace(switching, "ACCEPT", "x", 1) + "\r\n", "Sec-WebSocket-Accept", false},
	{switching + "Sec-WebSocket-Extensions: permessage-deflate\r\n\r\n", "extensions", false},
	{switching + "Sec-WebSocket-Extensions: a, \u009b2J\r\n\r\n", "extensions", false},
	{switching + "Sec-WebSocket-Protocol: \u009b2J\r\n\r\n", "Sec-WebSocket-Protocol", false},
	{"", "hung up; if that lasts, the server may need wss://", true},
	{switching, "hung up", true},
	{"HTTP/1.1 502 x\r\n\r\n", "502 Bad Gateway: a web proxy cannot reach", true},
	{"HTTP/1.1 503 x\r\n\r\n", "503 Service Unavailable", true},
	{"HTTP/1.1 504 x\r\n\r\n", "504 Gateway Timeout", true},
}

func TestRefusalsNameTheirCause(t *testing.T) {
	for _, tt := range refusals {
		_, _, err := dialAnswered(tt.answer, "Authorization: hunter2")
		wantCause(t, err, tt.cause)
		if errors.Is(err, ErrMismatch) == tt.passing {
			t.Errorf("%q is of the wrong kind", err)
		}
	}
}

func TestTLSFaultsNameTheirCause(t *testing.T) {
	for _, tt := range []struct {
		listen, dial string
		cert         testcert.Cert
		trusted      bool
		cause, heard string
	}{
		{wssURL, wssURL, testcert.New("tunnel.test"), false, `unknown authority`, "certificate"},
		{wssURL, wssURL, testcert.New("other\x1b.test"), true, "not tunnel.test", "certificate"},
		{wssURL, wssURL, testcert.Until("tunnel.test", time.Now().Add(-time.Hour)), true, "has expired", "certificate"},
		{wssURL, wsURL, testcert.Cert{}, false, "write wss:// in place of ws://", "needs a wss:// URL"},
		{wsURL, wssURL, testcert.Cert{}, false, "write ws:// in place of wss://", "needs a ws:// URL"},
	} {
		inner := testnet.Listen(testnet.Link{})
		s := newServer(t, tt.listen, inner, nil)
		cfg := s.config()
		if s.cert = tt.cert; tt.trusted {
			cfg = s.config()
		}
		_, err := Client(t.Context(), inner.Dial(), parse(tt.dial), cfg)
		wantCause(t, err, tt.cause)
		wantCause(t, <-s.failures, tt.heard)
	}
}

func TestStrangersHelloMakesAShortLine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := simulated(t, wssURL, testnet.Link{})
		offer := slices.Repeat([]string{strings.Repeat("\x1b", 255)}, 200)
		client := tls.Client(s.dial(), &tls.Config{ServerName: "tunnel.test", NextProtos: offer})
		defer func() { _ = client.Close() }()
		_ = client.Handshake()
		err := <-s.failures
		if len(err.Error()) > 400 {
			t.Fatalf("the error has %d bytes", len(err.Error()))
		}
		wantCause(t, err, "application protocols")
	})
}

func TestSilentServerIsGivenUp(t *testing.T) {
	forEachCarrier(t, func(t *testing.T, url string) {
		synctest.Test(t, func(t *testing.T) {
			near, far := testnet.Pipe(testnet.Link{})
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			_, err := Client(ctx, near, parse(url), ClientConfig{})
			testnet.WantErr(t, "Client", err, context.DeadlineExceeded)
			testnet.Must(io.ReadAll(far))
		})
	})
}

var headers = map[string]string{
	" authorization :  Bearer hunter2 ": "",
	"Bearer hunter2":                    "NAME: VALUE",
	"Authorization=Basic hunter2:x":     "NAME: VALUE",
	"hunter2:":                          "no value",
	"A: hunter2\r\nB: c":                "line break",
	"Host: hunter2/x":                   "Host: NAME",
	"sec-websocket-key: hunter2":        "cannot be set",
}

func TestHeadersNeverShowTheirValues(t *testing.T) {
	for text, cause := range headers {
		h, err := ParseHeader(text)
		if cause != "" {
			wantCause(t, err, cause)
		} else if shown := fmt.Sprintf("%v %+v", h, ClientConfig{Headers: []Header{h}}); h.value != "Bearer hunter2" || strings.Contains(shown, "hunter2") {
			t.Errorf("%q: got %s, %v", text, shown, err)
		}
	}
}

func FuzzHeader(f *testing.F) {
	for text := range headers {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := ParseHeader(text); err != nil {
			return
		}
		if _, r, _ := dialAnswered("", text); r.Header.Get("Upgrade") != "websocket" || len(r.Header) > 6 {
			t.Errorf("%q gives %q", text, r.Header)
		}
	})
}

func FuzzAnswer(f *testing.F) {
	f.Add(switching + "\r\n\x82\x02hi")
	for _, tt := range refusals {
		f.Add(tt.answer[:min(len(tt.answer), 300)])
	}
	f.Fuzz(func(t *testing.T, answer string) {
		conn, _, err := dialAnswered(answer)
		if err == nil {
			defer conn.Close()
			_, err = io.ReadAll(conn)
		}
		if err == nil || hasControl(err.Error()) {
			t.Errorf("the end is %q", err)
		}
	})
}
