package ws

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"

	"github.com/coder/websocket"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/route"
)

// ClientConfig holds a client's settings for all its servers.
type ClientConfig struct {
	Roots   *x509.CertPool // nil for the system's
	Headers []Header
}

// Client asks for a WebSocket over conn, which leads to server. It closes conn if
// it fails, and ctx has no effect once it has returned.
//
// It follows no redirect, since that would hand the headers to whoever is named.
func Client(ctx context.Context, conn net.Conn, server endpoint.LinkAddr, cfg ClientConfig) (net.Conn, error) {
	keep := context.AfterFunc(ctx, func() { conn.Close() })
	t := newTransport(conn, conn)
	ws, err := request(t, server, cfg, route.FromContext(ctx))
	if !keep() {
		err = ctx.Err()
	}
	if err != nil {
		if conn.Close(); ws != nil {
			_ = ws.CloseNow()
		}
		if op, ok := errors.AsType[*net.OpError](err); errors.Is(err, ErrMismatch) || ok && op.Op == "remote error" { // a TLS alert
			err = route.NoServer(err)
		}
		return nil, err
	}
	return newConn(t, ws, server.Carrier, conn.RemoteAddr()), nil
}

func request(t *transport, server endpoint.LinkAddr, cfg ClientConfig, attempt *route.Attempt) (*websocket.Conn, error) {
	x := &exchange{stream: t, server: server}
	if server.Carrier == endpoint.WSS {
		tlsConfig := newTLSConfig()
		tlsConfig.ServerName, tlsConfig.RootCAs = server.Host, cfg.Roots
		secure := tls.Client(t, tlsConfig)
		if err := secure.Handshake(); err != nil {
			return nil, explainTLS(err)
		}
		x.stream = socket.TLSConn{Conn: secure}
	}
	options := &websocket.DialOptions{
		HTTPClient: &http.Client{Transport: x}, HTTPHeader: make(http.Header), CompressionMode: websocket.CompressionDisabled,
		OnPingReceived: limitPongs(),
	}
	for _, h := range cfg.Headers {
		if h.name == "Host" {
			options.Host = h.value
		} else {
			options.HTTPHeader.Add(h.name, h.value)
		}
	}
	if options.HTTPHeader.Get("User-Agent") == "" {
		options.HTTPHeader.Set("User-Agent", "keyak-tunnel")
	}
	if cookies := attempt.Taken().Cookie; cookies != "" {
		options.HTTPHeader.Set("Cookie", strings.Join(append(options.HTTPHeader.Values("Cookie"), cookies), "; "))
	}
	ws, resp, err := websocket.Dial(context.Background(), server.String(), options)
	switch {
	case x.err != nil:
		return nil, x.err
	case err != nil:
		return nil, mismatch("%.200s", err)
	}
	attempt.Note(func(r *route.Route) { r.Cookie = updateCookies(r.Cookie, resp.Cookies()) })
	return ws, nil
}

// An exchange is the [http.RoundTripper] for one request, on a stream that is open
// already. It gives the library no answer but a 101.
type exchange struct {
	stream net.Conn
	server endpoint.LinkAddr
	err    error // as it was before net/http and the library wrapped it
}

func (x *exchange) RoundTrip(r *http.Request) (resp *http.Response, _ error) {
	r = r.Clone(r.Context())
	r.URL.RawQuery = x.server.Query // only here, where no error can quote it
	resp, x.err = x.roundTrip(r)
	return resp, x.err
}

func (x *exchange) roundTrip(r *http.Request) (*http.Response, error) {
	if err := r.Write(x.stream); err != nil {
		return nil, explainSilence(err, x.server)
	}
	limited := &headerReader{stream: x.stream}
	reader := bufio.NewReader(limited)
	switch first, err := reader.Peek(1); {
	case err != nil:
		return nil, explainSilence(err, x.server)
	case first[0] == tlsAlert && x.server.Carrier == endpoint.WS:
		return nil, errNeedsTLS
	case first[0] != "HTTP"[0]:
		return nil, errNotHTTP
	}
	for {
		resp, err := http.ReadResponse(reader, r)
		switch {
		case err != nil && limited.err != nil:
			return nil, explainSilence(limited.err, x.server)
		case err != nil:
			return nil, errNotHTTP
		case resp.StatusCode == http.StatusSwitchingProtocols:
			early, _ := reader.Peek(reader.Buffered())
			resp.Body = upgraded{io.MultiReader(bytes.NewReader(early), x.stream), x.stream}
			return resp, nil
		case resp.StatusCode/100 != 1: // others are interim: RFC 9110, 15.2
			return nil, route.FromProxy(resp.StatusCode, x.explainStatus(resp))
		}
	}
}

// upgraded is the body of a 101: the stream itself.
type upgraded struct {
	io.Reader
	io.WriteCloser
}
