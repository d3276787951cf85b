package ws

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/coder/websocket"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

const (
	notFound = "HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"

	// notTLS has the words of net/http, which a client knows to look for.
	notTLS = "HTTP/1.0 400 Bad Request\r\n\r\nClient sent an HTTP request to an HTTPS server.\n"

	// lingerTime is how long a refused client's input is still taken. Closing on
	// unread input would reset the connection, and could destroy the answer.
	lingerTime = 500 * time.Millisecond
)

// An upgrade is the server's side of one connection's only HTTP request. It is also
// the [http.ResponseWriter] that the library answers through. net/http's server is
// no use here: it answers some faults with other statuses, and has no cap on clients.
type upgrade struct {
	transport *transport
	stream    net.Conn // transport, or TLS on it
	reader    *bufio.Reader
	header    http.Header
	client    net.Addr // nil until a request has been read
}

func (u *upgrade) remoteAddr() net.Addr {
	if u.client != nil {
		return u.client
	}
	return u.transport.RemoteAddr()
}

func (u *upgrade) serve(cfg ServerConfig, tlsConfig *tls.Config) (net.Conn, error) {
	u.stream = u.transport
	if tlsConfig != nil {
		if err := u.startTLS(tlsConfig); err != nil {
			return nil, err
		}
	}
	ws, err := u.accept(cfg)
	if errors.Is(err, ErrMismatch) {
		u.refuse(notFound)
	}
	if err != nil {
		return nil, err
	}
	// The client's first frame is a round trip away. This queue allows for that, but
	// the channel's would count it as silence.
	if _, err := u.reader.Peek(1); err != nil {
		_ = ws.CloseNow()
		return nil, hungUp(err)
	}
	return newConn(u.transport, ws, cfg.Addr.Carrier, u.client), nil
}

func (u *upgrade) startTLS(cfg *tls.Config) error {
	secure := tls.Server(u.transport, cfg)
	err := secure.Handshake()
	if record, ok := errors.AsType[tls.RecordHeaderError](err); ok && record.Conn != nil {
		u.refuse(notTLS)
		return mismatch("the client does not speak TLS; it needs a wss:// URL")
	}
	if err != nil {
		return hungUp(err)
	}
	u.stream = socket.TLSConn{Conn: secure}
	return nil
}

func (u *upgrade) accept(cfg ServerConfig) (*websocket.Conn, error) {
	r, err := u.readRequest()
	if err != nil {
		return nil, err
	}
	sender := socket.AddrPort(u.transport.RemoteAddr())
	u.client = net.TCPAddrFromAddrPort(clientAddr(sender, r.Header.Values("X-Forwarded-For"), cfg.TrustedProxy))
	// Proxies differ in what they escape, so the decoded paths are compared.
	switch path, _ := url.PathUnescape(cfg.Addr.URLPath); {
	case r.URL.Path != path:
		return nil, mismatch("a request for another path, %.100q", r.URL.Path)
	case r.Header.Get("Upgrade") == "":
		return nil, mismatch("a request without an Upgrade header; a web proxy must pass on Upgrade and Connection, over HTTP/1.1")
	case r.Body != http.NoBody:
		return nil, mismatch("a request with a body")
	}
	u.header = make(http.Header)
	// Origin is not checked: no cookie or address grants anything here, only a key.
	ws, err := websocket.Accept(u, r, &websocket.AcceptOptions{
		InsecureSkipVerify: true, CompressionMode: websocket.CompressionDisabled, OnPingReceived: limitPongs(),
	})
	if _, lost := errors.AsType[net.Error](err); err != nil && !lost {
		err = mismatch("%.200s", err)
	}
	return ws, err
}

func (u *upgrade) readRequest() (*http.Request, error) {
	limited := &headerReader{stream: u.stream}
	u.reader = bufio.NewReader(limited)
	// Other protocols may never send the end of a line.
	switch first, err := u.reader.Peek(1); {
	case err != nil:
		return nil, hungUp(err)
	case first[0] == tlsHandshake:
		return nil, mismatch("the client speaks TLS; it needs a ws:// URL, or this server a wss:// one")
	case first[0] != http.MethodGet[0]:
		return nil, mismatch("not an HTTP GET; a client needs this server's URL, not HOST:PORT")
	}
	r, err := http.ReadRequest(u.reader)
	switch {
	case err == nil:
		return r, nil
	case errors.Is(limited.err, ErrMismatch):
		return nil, limited.err
	case limited.err != nil:
		return nil, hungUp(limited.err)
	}
	return nil, mismatch("a malformed HTTP request") // err may quote a header, and so a token
}

func (u *upgrade) refuse(answer string) {
	if _, err := io.WriteString(u.stream, answer); err != nil {
		return
	}
	_ = socket.CloseWrite(u.transport.Conn)
	_ = u.transport.SetReadDeadline(time.Now().Add(lingerTime))
	_, _ = io.CopyN(io.Discard, u.transport, 2*maxHeader)
}

// Header implements [http.ResponseWriter].
func (u *upgrade) Header() http.Header { return u.header }

// WriteHeader does nothing: Hijack sends the one answer that is not a 404.
func (*upgrade) WriteHeader(int) {}

// Write drops the library's account of a fault, which strangers do not get.
func (*upgrade) Write(p []byte) (int, error) { return len(p), nil }

// Hijack implements [http.Hijacker].
func (u *upgrade) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	w := bufio.NewWriter(u.stream)
	_, _ = w.WriteString("HTTP/1.1 101 Switching Protocols\r\n") // Flush reports any error
	_ = u.header.Write(w)
	_, _ = w.WriteString("\r\n")
	return u.stream, bufio.NewReadWriter(u.reader, w), w.Flush()
}

func hungUp(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("websocket: the client hung up during the upgrade")
	}
	return fmt.Errorf("websocket: %w", clipped{err})
}
